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
from collections.abc import Callable
from functools import cache, cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from odeplan.draws.lanes import Lanes
from odeplan.dynamics.grid import WHITE
from odeplan.kernels.scan import Scan, once
from odeplan.planning.certificates.certificate import Spans
from odeplan.planning.certificates.trial_kernels import Samples, peaks_scan, tolerance_scan
from odeplan.planning.problem import Problem
from odeplan.planning.stage import Column, constraints_of, equations_key
from odeplan.planning.transcription import NUDGE, Transcription
from odeplan.support.checks import Array

_PARTS = (1, 2, 8, 32, 128, 512)
_MOST_ROWS = 2**17  # beyond which the steps are not divided further
_NOISY_PARTS = 32  # after which the correction for Brownian paths leaves no error worth more work
_AT_ONCE = 2**20  # draws times steps times noisy states


class _Peaks(NamedTuple):
    """The highest values of g over time, each in shape (constraints + 1, draws).

    They are infinite where g is not finite. The last row is so where the path is not, and else minus infinity.

    Attributes:
        seen: At the samples, less rounding errors.
        possible: The same, with what may hide between the samples.
    """

    seen: Array
    possible: Array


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
        self.transcription, self.controls, self.example = transcription, controls, example
        self.constraints = judged(transcription.problem)
        self.steps, self.noisy = len(transcription.grid.nodes) - 1, len(transcription.problem.system.noisy)
        most = max(min(_MOST_ROWS // self.steps, _NOISY_PARTS if self.noisy else _PARTS[-1]), _PARTS[1])
        self.levels, self.rows = [each for each in _PARTS if each <= most], cache(self._rows)

    def failures(self, lanes: Lanes, rng: np.random.Generator) -> Array:
        """Divide the steps for as long as some of `lanes` are undecided."""
        failed, undecided = np.zeros(len(lanes), dtype=bool), np.arange(len(lanes))
        shocks = rng.standard_normal((self.steps + 1, self.noisy, len(lanes)))
        before = self._peaks(self.rows(1), lanes, shocks).seen
        for coarser, parts in pairwise(self.levels):
            shocks = _bridged(shocks, parts // coarser, rng)
            run = self.rows(parts), lanes.take(undecided), shocks
            seen, possible = self._peaks(*run)
            with np.errstate(invalid="ignore"):
                error = np.where(seen == before, 0, 2 * np.abs(seen - before))
                clear = possible + error <= 0
                if coarser == 1:  # only a constraint that no draw is clear of can have a shared peak that matters
                    shared = np.broadcast_to(~clear.any(axis=1, keepdims=True), seen.shape)
                gross = self._beyond_tolerance(*run) if shared.any() else seen
                if coarser == 1:
                    shared = shared & _shared(seen, gross)
                excess = np.where(shared, gross, seen)
                # A shared peak, such as a start on the limit, would stay undecided however fine the steps became.
                open_to_doubt = ~clear & (~shared | (parts < _PARTS[2]))
                going_on = open_to_doubt.any(axis=0) & ~(excess - error > 0).any(axis=0)
            failed[undecided] = (excess > 0).any(axis=0)
            if not going_on.any():
                break
            undecided, shocks = undecided[going_on], shocks[..., going_on]
            before, shared = seen[:, going_on], shared[:, going_on]
        return failed

    def _rows(self, parts: int) -> Array:
        """The kernels' table, with each step divided into `parts`."""
        fine = self.transcription if parts == 1 else self.transcription.refined(parts)
        rows, at = fine.grid.rows.copy(), np.arange(len(fine.grid.nodes))
        rows[:, WHITE] *= math.sqrt(fine.grid.parts)  # each part has a shock of its own
        offsets = [fine.offset(each, share) for share in (0, 1) for each in self.constraints]
        flags = fine.begins, (at % 2 == 1) & (parts > 1), at == at[-1]
        return np.column_stack([rows, *flags, *offsets, self.controls[fine.interval]])

    def _peaks(self, rows: Array, lanes: Lanes, shocks: Array) -> _Peaks:
        finite, (seen, possible, _) = self._run(peaks_scan, [-np.inf, -np.inf, 0.0], rows, lanes, shocks)
        return _Peaks(_with_path(seen, finite), _with_path(possible, finite))

    def _beyond_tolerance(self, rows: Array, lanes: Lanes, shocks: Array) -> Array:
        """As `_Peaks.seen`, but less the planner's tolerance."""
        finite, (gross, _) = self._run(tolerance_scan, [-np.inf, self._least_size], rows, lanes, shocks)
        return _with_path(gross, finite)

    @cached_property
    def _least_size(self) -> Array:
        """The size of each constraint's terms under slightly other controls, for where a plan holds them all at 0."""
        nudged, calm = self.rows(1).copy(), np.zeros((self.steps + 1, self.noisy, 1))
        nudged[:, -self.controls.shape[1] :] += NUDGE * self.transcription.control_scales
        _, (_, size) = self._run(tolerance_scan, [-np.inf, 0.0], nudged, self.example, calm)
        return np.where(np.isfinite(size), size, 0)

    def _run(
        self, build: Callable[[Samples], Scan], first: list[float | Array], rows: Array, lanes: Lanes, shocks: Array
    ) -> tuple[Array, list[Array]]:
        """Whether each path stays finite, and what a scan carries for each constraint from its `first` values."""
        problem, shape = self.transcription.problem, (len(self.constraints), len(lanes))
        scan = once(
            (build.__name__, equations_key(problem), *self.constraints),
            lambda: build(Samples(problem, self.constraints)),
        )
        carry = np.vstack([lanes.initial, *(np.broadcast_to(each, shape) for each in first)])
        states, carried = np.split(scan(carry, lanes.params, rows, None, [shocks])[0], [len(lanes.initial)])
        return np.isfinite(states).all(axis=0), list(carried.reshape(len(first), *shape))


def _with_path(peaks: Array, finite: Array) -> Array:
    """`peaks`, with one more constraint: that the path is `finite`."""
    return np.vstack([np.where(np.isnan(peaks), np.inf, peaks), np.where(finite, -np.inf, np.inf)])


def _shared(seen: Array, gross: Array) -> Array:
    """Which peaks are the very same in several draws, and the lowest of all: they lie where nothing is unknown."""
    tied = seen - seen.min(axis=1, keepdims=True) <= 1e-5 * (seen - gross)
    return tied & (tied.sum(axis=1, keepdims=True) > min(1, tied.shape[1] - 1))


def _bridged(shocks: Array, parts: int, rng: np.random.Generator) -> Array:
    """Standard normal shocks for `parts` times as many steps, of the same Wiener paths as `shocks`."""
    steps, noisy, lanes = len(shocks) - 1, *shocks.shape[1:]
    finer = rng.standard_normal((steps, parts, noisy, lanes))
    finer += shocks[:-1, None] / math.sqrt(parts) - finer.mean(axis=1, keepdims=True)
    return np.concatenate([finer.reshape(steps * parts, noisy, lanes), shocks[-1:]])
