"""The verdict of a trial: does a draw's path break a constraint g <= 0 at any time, or fail to be finite?

A certificate rests on this alone, so it takes nothing from the solvers: not their scales, not their grid.

- Each step is judged at its node, after the node's doses, and at its end under its own inputs and limit.
- The steps are divided into 2, 8, 32 and more parts, each time for those draws only that are still undecided: their
  highest g is nearer to 0 than what may hide between the parts, or than the error of integration.
- Process noise is refined along a Brownian bridge, and g is raised by what such a path adds between its samples.
- Any excess beyond rounding counts. The one exception is an excess that all draws share, and that is within the
  planner's tolerance: it comes from the solver and not from what is unknown.
"""

from __future__ import annotations

import math
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import casadi as ca
import numpy as np

from odeplan.draws.lanes import Lanes
from odeplan.dynamics.grid import WHITE
from odeplan.kernels.scan import Scan, once
from odeplan.planning.certificates.certificate import Spans
from odeplan.planning.problem import Problem
from odeplan.planning.stage import BROWNIAN_EXCESS, Column, Moments, constraints_of, equations_key
from odeplan.planning.transcription import NUDGE, TOLERANCE, Transcription
from odeplan.support.checks import Array

_PARTS = (1, 2, 8, 32, 128, 512)
_MOST_ROWS = 2**17  # beyond which the steps are not divided further
_NOISY_PARTS = 32  # after which the correction for Brownian paths leaves no error worth more work
_NOISE_REACH = 1.5  # standard deviations of one part, which the path between two samples seldom adds to that correction
_AT_ONCE = 2**20  # draws times steps times noisy states
_ROUNDING = 1e-12  # of the terms that make up g


class _Peaks(NamedTuple):
    """The highest values over time, each in shape (constraints, draws).

    Attributes:
        seen: Of g at the samples, less rounding errors. Infinite where the path or g is not finite.
        possible: The same, with what may hide between the samples.
        gross: Of g at the samples, less the planner's tolerance.
        size: Of the terms that make up g.
    """

    seen: Array
    possible: Array
    gross: Array
    size: Array


def judged(problem: Problem) -> list[Column]:
    """The constraints that a certificate is about: the hard ones or, where there are none, the soft ones."""
    constraints = constraints_of(problem)
    return [each for each in constraints if each.name not in problem.stated.soft] or constraints


def covers_of(transcription: Transcription) -> dict[str, Spans]:
    """For each judged constraint, the spans of time in which it applies."""
    nodes = transcription.grid.nodes
    applies: dict[str, Array] = {}
    for column in judged(transcription.problem):
        applies[column.name] = applies.get(column.name, False) | np.isfinite(transcription.offset(column, 0))
    covers = {}
    for name, steps in applies.items():
        first, last = np.flatnonzero(np.diff(steps, prepend=False, append=False)).reshape(-1, 2).T
        covers[name] = list(zip(nodes[first].tolist(), nodes[np.minimum(last, len(nodes) - 1)].tolist(), strict=True))
    return covers


def failures(transcription: Transcription, controls: Array, lanes: Lanes) -> Array:
    """For each of `lanes`, whether it fails under `controls`. Its noise is none that the planner could have seen."""
    failed, finite = lanes.lost.copy(), np.flatnonzero(~lanes.lost)
    if finite.size:
        judge = _Judge(transcription, controls, lanes.take(finite[:1]))
        rng = np.random.default_rng([*lanes.seeds[:4].tolist(), len(lanes)])
        at_once = max(_AT_ONCE // (judge.steps * judge.noisy or 1), 256)
        for part in np.array_split(finite, math.ceil(len(finite) / at_once)):
            failed[part] = judge.failures(lanes.take(part), rng)
    return failed


class _Judge:
    """One plan's trials. `example` is any one of the draws."""

    def __init__(self, transcription: Transcription, controls: Array, example: Lanes) -> None:
        self.transcription, self.controls, problem = transcription, controls, transcription.problem
        self.constraints, self.steps, self.noisy = (
            judged(problem),
            len(transcription.grid.nodes) - 1,
            len(problem.system.noisy),
        )
        self.scan = once(("trial", equations_key(problem), *self.constraints), lambda: _build(problem))
        most = max(min(_MOST_ROWS // self.steps, _NOISY_PARTS if self.noisy else _PARTS[-1]), _PARTS[1])
        self.levels, self.rows = [each for each in _PARTS if each <= most], cache(self._rows)
        nudged = self.rows(1).copy()
        nudged[:, -controls.shape[1] :] += NUDGE * transcription.control_scales
        self.least_size = np.zeros((len(self.constraints), 1))
        size = self._peaks(nudged, example, np.zeros((self.steps + 1, self.noisy, 1))).size
        self.least_size = np.where(np.isfinite(size), size, 0)

    def failures(self, lanes: Lanes, rng: np.random.Generator) -> Array:
        """Divide the steps for as long as some of `lanes` are undecided."""
        failed, undecided = np.zeros(len(lanes), dtype=bool), np.arange(len(lanes))
        shocks = rng.standard_normal((self.steps + 1, self.noisy, len(lanes)))
        before = self._peaks(self.rows(1), lanes, shocks).seen
        for coarser, parts in pairwise(self.levels):
            shocks = _bridged(shocks, parts // coarser, rng)
            peaks = self._peaks(self.rows(parts), lanes.take(undecided), shocks)
            if coarser == 1:
                shared = _shared(peaks)
            with np.errstate(invalid="ignore"):
                error = np.where(peaks.seen == before, 0, 2 * np.abs(peaks.seen - before))
                excess = np.where(shared, peaks.gross, peaks.seen)
                # A shared peak, such as a start on the limit, would stay undecided however fine the steps became.
                open_to_doubt = ~(peaks.possible + error <= 0) & (~shared | (parts < _PARTS[2]))
                going_on = open_to_doubt.any(axis=0) & ~(excess - error > 0).any(axis=0)
            failed[undecided] = (excess > 0).any(axis=0)
            if not going_on.any():
                break
            undecided, shocks = undecided[going_on], shocks[..., going_on]
            before, shared = peaks.seen[:, going_on], shared[:, going_on]
        return failed

    def _rows(self, parts: int) -> Array:
        """The kernel's table, with each step divided into `parts`."""
        transcription = self.transcription if parts == 1 else self.transcription.refined(parts)
        rows, at = transcription.grid.rows.copy(), np.arange(len(transcription.grid.nodes))
        rows[:, WHITE] *= math.sqrt(transcription.grid.parts)  # each part has a shock of its own
        offsets = [transcription.offset(each, share) for share in (0, 1) for each in self.constraints]
        flags = transcription.begins, (at % 2 == 1) & (parts > 1), at == at[-1]
        return np.column_stack([rows, *flags, *offsets, self.controls[transcription.interval]])

    def _peaks(self, rows: Array, lanes: Lanes, shocks: Array) -> _Peaks:
        count, states = len(self.constraints), len(lanes.initial)
        carry = np.full((states + 5 * count, len(lanes)), -np.inf)
        carry[:states], carry[states + 3 * count :] = lanes.initial, np.tile(self.least_size, (2, 1))
        final = self.scan(carry, lanes.params, rows, None, [shocks])[0]
        *highest, size, _ = final[states:].reshape(5, count, len(lanes))
        finite = np.where(np.isfinite(final[:states]).all(axis=0), -np.inf, np.inf)  # one more constraint
        seen, possible, gross = (np.vstack([np.where(np.isnan(each), np.inf, each), finite]) for each in highest)
        return _Peaks(seen, possible, gross, size)


def _shared(peaks: _Peaks) -> Array:
    """Which peaks are the very same in several draws, and the lowest of all: they lie where nothing is unknown."""
    with np.errstate(invalid="ignore"):
        tied = peaks.seen - peaks.seen.min(axis=1, keepdims=True) <= 1e-5 * (peaks.seen - peaks.gross)
    return tied & (tied.sum(axis=1, keepdims=True) > min(1, tied.shape[1] - 1))


def _bridged(shocks: Array, parts: int, rng: np.random.Generator) -> Array:
    """Standard normal shocks for `parts` times as many steps, of the same Wiener paths as `shocks`."""
    steps, noisy, lanes = len(shocks) - 1, *shocks.shape[1:]
    finer = rng.standard_normal((steps, parts, noisy, lanes))
    finer += shocks[:-1, None] / math.sqrt(parts) - finer.mean(axis=1, keepdims=True)
    return np.concatenate([finer.reshape(steps * parts, noisy, lanes), shocks[-1:]])


def _build(problem: Problem) -> Scan:
    """Carries the state, the four `_Peaks`, and g at the start of the step before."""
    moments, constraints = Moments(problem), judged(problem)
    own, step, count = [constraints_of(problem).index(each) for each in constraints], moments.step, len(constraints)
    seen, possible, gross, largest, earlier, starting, ending = (ca.SX.sym("", count) for _ in range(7))
    second, last = ca.SX.sym("second"), ca.SX.sym("last")  # of a pair of parts, and of all rows
    applies, terms = starting > -np.inf, ca.fmax(moments.terms()[own, :], ca.fabs(starting))
    before, start, end = (
        moments.before[own, :] + starting,
        moments.dosed[own, :] + starting,
        moments.end[own, :] + ending,
    )

    spread = moments.noise()[own, :] * ca.sqrt(step.h)
    sampled = ca.fmax(before, ca.if_else(last, -np.inf, ca.fmax(start, end) + BROWNIAN_EXCESS * spread))
    # A parabola through three samples rises above the highest by an eighth of their bend at most. Allow twice that.
    bend = ca.if_else(second, ca.fmax(2 * start - earlier - end, 0), 0)
    hidden = ca.fmax(sampled, ca.if_else(second, earlier, -np.inf)) + bend / 4 + _NOISE_REACH * spread
    # Where g has no constant term, as with a limit of 0, its size on the limit is 0, and that along the path serves.
    on_limit, largest_now = terms - ca.fabs(before), ca.fmax(largest, ca.if_else(applies, terms, 0))
    size = ca.if_else(on_limit > 1e-9 * terms, on_limit, largest_now)

    def highest(so_far: ca.SX, now: ca.SX) -> ca.SX:
        return ca.if_else(applies, ca.fmax(so_far, now), so_far)

    peaks = [
        highest(seen, sampled - _ROUNDING * terms),
        highest(possible, hidden - _ROUNDING * terms),
        highest(gross, sampled - TOLERANCE * size),
    ]
    return Scan(
        carry=ca.vertcat(step.x, seen, possible, gross, largest, earlier),
        constant=step.p,
        row=ca.vertcat(step.row, step.begins, second, last, starting, ending, step.chosen),
        sequences=[step.shock],
        root=step.root,
        update=ca.vertcat(ca.if_else(last, step.x, step.after), *peaks, largest_now, start),
        record=ca.SX(0, 1),
    )
