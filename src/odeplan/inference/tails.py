"""Looking for the parts of a posterior that its chains would miss: far tails, and edges where the ODE fails."""

from dataclasses import replace

import numpy as np

from odeplan.checks import Array
from odeplan.inference.chains import Moves, Trace
from odeplan.inference.density import Density

_LEAST_ACCEPTANCE = 0.1  # of leaps; below it the random walk carries the chains, and weights say little about them
_SCOUTS, _FORAYS, _MOST_OUTPOSTS = 768, 5, 10
_TOO_HEAVY = 3.0  # a weight, in units of the tries that an ordinary leap takes
_EDGE_DRAWS, _BISECTIONS = 64, 8


def reaching(density: Density, moves: Moves, trace: Trace, rng: np.random.Generator) -> Moves:
    """`moves`, with an outpost wherever a point is found whose weight would hold a chain for long.

    The points are those that `trace` has seen, and scouts from the leaps' Cauchy parts. Each outpost sends scouts
    of its own, so that the mixture follows a tail outward (after Raftery and Bao, 2010).
    """
    if not _weights_tell(density, trace):
        return moves
    leaps, limit = moves.leaps, trace.survey.log_mass + np.log(_TOO_HEAVY / trace.leap_acceptance)
    points, logp = _seen(density, trace)
    for _ in range(_FORAYS):
        before, alike = leaps.outposts, np.full(len(leaps.shares), 1 / len(leaps.shares))
        scouts = replace(leaps, heavy=0.9, shares=alike).draw(_SCOUTS, rng)
        points, logp = np.vstack([points, scouts]), np.append(logp, density(scouts).logp)
        while leaps.outposts < _MOST_OUTPOSTS:
            weights = logp - leaps.log_density(points)
            points, logp, weights = points[weights > limit], logp[weights > limit], weights[weights > limit]
            if not len(points):
                break
            leaps = leaps.with_outpost(points[weights.argmax()])
        if leaps.outposts in (before, _MOST_OUTPOSTS):
            break
    return replace(moves, leaps=leaps)


def stickiest(density: Density, moves: Moves, trace: Trace) -> tuple[Array, float]:
    """The point seen that would hold a chain longest, and for what share of all the chains' moves."""
    points, logp = _seen(density, trace)
    if not _weights_tell(density, trace):
        return points[0], 0.0
    weights = logp - moves.leaps.log_density(points) - trace.survey.log_mass
    return points[weights.argmax()], float(np.exp(min(weights.max() - np.log(trace.survey.count), 0)))


def cut_off(density: Density, trace: Trace) -> Array | None:
    """A draw just beyond which the ODE fails although the density there is as high, if there is one.

    Where a path blows up before a measurement, the density has long fallen by the time that it fails. Where it ends
    at full height, as when a root is taken of a level that has run out, part of the posterior is missing.
    """
    points, logp = trace.values[..., : density.size].reshape(-1, density.size), trace.logp.ravel()
    outermost = np.argsort(points, axis=0)[[0, -1]].ravel()
    chosen = np.union1d(outermost, np.arange(0, len(points), len(points) // _EDGE_DRAWS + 1))
    inside, outside = points[chosen], 2 * points[chosen] - np.median(points, axis=0)
    failing = density(outside).failed
    chosen, inside, outside, edge = chosen[failing], inside[failing], outside[failing], logp[chosen[failing]]
    for _ in range(_BISECTIONS if chosen.size else 0):
        middle = density(halfway := (inside + outside) / 2)
        beyond = middle.failed[:, None]
        inside, outside = np.where(beyond, inside, halfway), np.where(beyond, halfway, outside)
        edge = np.where(middle.failed, edge, middle.logp)
    high = chosen[edge > logp[chosen] - 1]
    return points[high[0]] if high.size else None


def _weights_tell(density: Density, trace: Trace) -> bool:
    return not density.stochastic and trace.leap_acceptance >= _LEAST_ACCEPTANCE


def _seen(density: Density, trace: Trace) -> tuple[Array, Array]:
    """The heaviest leaps, and some of the draws, which the random walk may have carried where no leap came."""
    some = slice(None, None, trace.logp.size // 4000 + 1)
    draws = trace.values[..., : density.size].reshape(-1, density.size)[some]
    return np.vstack([draws, trace.survey.points]), np.append(trace.logp.ravel()[some], trace.survey.logp)
