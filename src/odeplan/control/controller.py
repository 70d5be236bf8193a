"""`Controller`: a plan from each new record."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

from odeplan.control.controller_file import SavedController, load_controller, save_controller
from odeplan.control.estimator import Estimator, planned_in
from odeplan.control.fallback import covers, rest_of
from odeplan.control.handover import take_over, too_soon
from odeplan.control.model_file import ModelFile, ModelSource
from odeplan.control.replanning import CONFIDENCE, replan
from odeplan.draws.amounts import draws_needed
from odeplan.draws.posterior_draws import Draws
from odeplan.errors import DataError, InfeasibleError, ModelError, SolverError, warn
from odeplan.inference.samplers.updating import Learner
from odeplan.planning.plan import Plan
from odeplan.planning.planner import plan
from odeplan.planning.problem import Problem, restated
from odeplan.records.record import Record
from odeplan.support import checks, compat
from odeplan.support.checks import Seed

_LEAST_DRAWS = 1000
_BYTES_A_DRAW = 1000.0  # with its copies in a step, for a model of a few unknowns


class Controller:
    """Learns and plans again at each step. A certificate covers one plan, not the whole run.

    Args:
        model: A built-in model's name, a model file's path, a module with the same names, or a `ModelFile`.
        every: The control interval, where it should differ from the problem's.
        risk: As in `plan`, for each step.
    """

    def __init__(
        self,
        model: ModelSource,
        *,
        every: float | None = None,
        risk: float | None = None,
        random_seed: Seed = None,
    ) -> None:
        self._source, self._file = model, ModelFile.load(model)
        self.every = None if every is None else checks.positive(every, "every")
        self.risk = None if risk is None else checks.probability(risk, "risk")
        size = _LEAST_DRAWS if self.risk is None else max(3 * draws_needed(self.risk, CONFIDENCE), _LEAST_DRAWS)
        checks.fits_memory(_BYTES_A_DRAW * size, f"The {size:.3g} draws of a step at risk={risk}", "Accept more risk.")
        self._estimator = Estimator(Learner(random_seed, size, renew=self.risk is not None))
        self._last: Plan | None = None

    @property
    def posterior(self) -> compat.InferenceData | None:
        """The InferenceData of the last step that could learn."""
        return self._estimator.posterior

    def step(self, record: Record) -> Plan:
        """Update the posterior with the record so far, and plan from `record.now`.

        Where no safe plan exists, this is the least-violating one; where a solve fails, it is the rest of the last
        plan. Both come with a warning, `safe` False and a `note`. It raises only for a record or model that cannot be
        used, and for a failure with no plan left to fall back on.
        """
        if not isinstance(record, Record):
            raise DataError(f"record is a {type(record).__name__}. Pass od.read_record(table, now=...).")
        record = self._file.prepare(record)
        problem, estimator = self._on_own_intervals(self._file.problem(record)), self._estimator
        try:
            model, notes = estimator.update(self._file, record, problem.horizon)
            problem, doubts = take_over(self._file, record, model, problem)
            notes += doubts
            found = self._plan(problem)
        except InfeasibleError as error:
            found = error.plan
            notes.append(
                f"No safe plan was found at t = {record.now:g}, so this is the least-violating one: it breaks "
                f"{error.constraint} at t = {error.time:g}. The next step tries again."
            )
        except (SolverError, np.linalg.LinAlgError) as error:
            last = self._last
            if last is None or not covers(last, record.now):
                raise SolverError(f"{error} No earlier plan covers t = {record.now:g} to fall back on.") from error
            note = f"The step at t = {record.now:g} failed, so this is the rest of the last plan, unchecked. {error}"
            warn(note)
            return rest_of(last, record.now, note)
        notes += [] if self._last is None else too_soon(found, float(self._last.times[0]))
        self._last = replace(found, note=" ".join(notes))
        for note in notes:
            warn(note)
        return self._last

    def run(self, plant: Callable[[Plan], Record], record: Record, steps: int) -> Iterator[Plan]:
        """Close the loop `steps` times from `record` on, yielding each plan once it has been applied.

        `plant(plan)` applies the plan for as long as it likes, usually until `plan.times[1]`, and returns the record
        so far, with the inputs that were given and the new measurements.
        """
        for _ in range(checks.count(steps, "steps")):
            found = self.step(record)
            record = plant(found)
            yield found

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that the controller knows to one netCDF file. Restored, it makes the same plans."""
        names = [list(self._file.system.states), list(self._file.system.params)]
        built_in = self._file.name if _is_built_in(self._file) else None
        save_controller(SavedController(built_in, names, self.every, self.risk, self._estimator, self._last), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], model: ModelSource | None = None) -> Controller:
        """Restore a saved controller. A model that is not built in must be named again: the file runs no code."""
        saved = load_controller(path)
        model = model or saved.built_in
        if model is None:
            raise ModelError(
                "The controller was saved with a model of your own. Name it: Controller.load(path, model)."
            )
        controller = cls(model, every=saved.every, risk=saved.risk)
        if saved.names != [list(controller._file.system.states), list(controller._file.system.params)]:
            raise DataError("The controller was saved with a system of other states or parameters. Pass that model.")
        controller._estimator, controller._last = saved.estimator, saved.last
        return controller

    def _plan(self, problem: Problem) -> Plan:
        rng = self._estimator.learner.rng
        start = (
            self._last if self._last is not None and set(self._last.controls) == set(problem.stated.controls) else None
        )
        # The learner has moved its draws until they are independent, so the planner need not thin them.
        draws = replace(Draws.read(self.posterior, planned_in(self.posterior)), independent=True)
        if self.risk is not None and start is not None:
            return replan(draws, problem, self.risk, start, rng)
        return plan(draws, problem, risk=self.risk, confidence=CONFIDENCE, start_from=start, random_seed=rng)

    def _on_own_intervals(self, problem: Problem) -> Problem:
        if self.every is None:
            return problem
        count = problem.horizon / self.every
        checks.fits_memory(
            48 * count * count,  # the solver's dense matrices
            f"A plan of {count:.3g} intervals (a horizon of {problem.horizon:g} at every={self.every:g})",
            "Use a longer interval, in the model's unit of time.",
        )
        starts = self.every * np.arange(max(math.ceil(count - 1e-9), 1))
        return restated(problem, grid=np.append(starts, problem.horizon))

    def __getstate__(self) -> dict[str, Any]:
        """A module cannot be pickled, so the model is loaded again from where it came."""
        source = self._source.module if isinstance(self._source, ModelFile) else self._source
        if isinstance(source, ModuleType):
            source = self._file.name if _is_built_in(self._file) else source.__file__ or source
        return self.__dict__ | {"_source": source, "_file": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _file=ModelFile.load(state["_source"]))


def _is_built_in(file: ModelFile) -> bool:
    return getattr(file.module, "__name__", "") == f"odeplan.models.{file.name}"
