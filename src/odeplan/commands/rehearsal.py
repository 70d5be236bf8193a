"""The job of `odeplan loop`: a controller against a simulated plant, and what came of it."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from odeplan.commands.simulated_plant import SimulatedPlant
from odeplan.control.controller import Controller
from odeplan.control.model_file import ModelFile
from odeplan.errors import DataError
from odeplan.planning.certificates.certificate import Certificate
from odeplan.planning.plan import Plan
from odeplan.planning.problem import Problem
from odeplan.records.record import Record
from odeplan.support import checks, compat
from odeplan.support.progress import progress

QUANTILES = (0.05, 0.95)

_STEPS_A_HORIZON = 24  # at most, by default
_BYTES_A_STEP = 20_000.0  # at least, for its problem and paths


@dataclass(frozen=True)
class Step:
    """One plan, for as long as it was followed.

    Attributes:
        truth, band: The true path, and the `QUANTILES` of the plan's scenarios.
        spread: The posterior sd of each parameter.
    """

    time: float
    safe: bool
    note: str
    certificate: Certificate | None
    problem: Problem
    truth: xr.Dataset
    band: xr.Dataset
    spread: dict[str, float]


@dataclass(frozen=True)
class Rehearsal:
    """A whole run. The plant has the last record and the true parameters, and `first` is the first plan."""

    file: ModelFile
    seed: int
    every: float
    risk: float | None
    plant: SimulatedPlant
    first: Plan
    steps: list[Step]

    @property
    def excess(self) -> dict[str, float]:
        """How far the truth got beyond each bound; negative where it stayed inside."""
        found: dict[str, float] = {}
        for step in self.steps:
            for name, limits in step.problem._bounds.items():
                for sign, limit in zip((-1, 1), limits, strict=True):
                    if limit is not None:
                        beyond = sign * (step.truth[name].values - limit(step.truth["time"].values))
                        found[name] = max(found.get(name, -math.inf), float(beyond.max()))
        return {name: each for name, each in found.items() if each != -math.inf}


def rehearse(
    file: ModelFile,
    record: Record,
    *,
    steps: int | None = None,
    every: float | None = None,
    risk: float | None = None,
    seed: int = 0,
    progressbar: bool = False,
) -> Rehearsal:
    """Close the loop from the record's now on. By default it runs for one horizon, in at most 24 steps."""
    problem = file.problem(file.prepare(record))
    if every is None:
        every = max(float(problem.grid[1]), problem.horizon / _STEPS_A_HORIZON)
    if checks.positive(every, "--every") > problem.horizon:
        raise DataError(f"--every is {every:g}, but a plan lasts {problem.horizon:g}. Replan at least that often.")
    length = problem.horizon / every if steps is None else checks.count(steps, "--steps")
    checks.fits_memory(_BYTES_A_STEP * length, "The paths of so many steps", "Lower --steps, or raise --every.")
    count = math.ceil(length - 1e-9)
    of_plant, of_controller = np.random.default_rng(seed).spawn(2)
    controller = Controller(file.module, every=every, risk=risk, random_seed=of_controller)
    first, done = None, []
    with progress("Closed loop", count, progressbar) as bar:
        plant = SimulatedPlant(file, record, every, of_plant)
        for plan in controller.run(plant, plant.record, count):
            first = first or plan
            done.append(_step(plan, plant.pieces[-1], controller))
            bar.advance()
    assert first is not None
    return Rehearsal(file, seed, every, risk, plant, first, done)


def _step(plan: Plan, truth: xr.Dataset, controller: Controller) -> Step:
    band = plan.paths.quantile(QUANTILES, "scenario", skipna=False).interp(time=truth["time"].clip(max=plan.times[-1]))
    posterior, params = compat.group(controller.posterior, "posterior"), plan.problem.system.params
    assert posterior is not None
    sds = posterior[f"{controller._name()}_params"].std(("chain", "draw")).values.tolist() if params else []
    spread = dict(zip(params, sds, strict=True))
    return Step(float(plan.times[0]), plan.safe, plan.note, plan.certificate, plan.problem, truth, band, spread)
