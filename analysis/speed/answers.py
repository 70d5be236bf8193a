"""Whether two samplers, or two planners, have reached the same answer."""

from collections.abc import Iterable

import numpy as np

import odeplan as od
from analysis.speed.figures import Figure, agreement
from analysis.speed.planners import Solved
from odeplan.support import compat
from odeplan.support.checks import Array


def draws_of(idata: compat.InferenceData, names: Iterable[str]) -> Array:
    """Scalar unknowns in shape (unknown, chain, draw)."""
    return np.array([idata.posterior[name].values for name in names])


def effective(draws: Array) -> Array:
    """Each unknown's bulk effective sample size."""
    return np.array([compat.ess(each) for each in draws])


def same_posterior(what: str, ours: Array, theirs: Array) -> Figure:
    """The largest gap between the means, in standard errors of the two samplers together."""
    gap = np.abs(ours.mean(axis=(1, 2)) - theirs.mean(axis=(1, 2))) / ours.std(axis=(1, 2))
    error = np.sqrt(1 / effective(ours) + 1 / effective(theirs))
    return agreement(f"{what}: gap in means, standard errors", (gap / error).max(), 4, f"at most {gap.max():.2f} sd")


def same_optimum(what: str, plan: od.Plan, peer: Solved) -> Figure:
    """The relative gap between the costs. A peer that has not converged agrees with nothing."""
    gap = abs(plan.cost / peer.cost - 1) if peer.converged else np.nan
    note = f"{plan.cost:.7g} and {peer.cost:.7g}" + ("" if peer.converged else "; IPOPT did not converge")
    return agreement(f"{what}: relative gap in cost", gap, 1e-4, note)
