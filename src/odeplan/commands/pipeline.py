"""The job of `odeplan run`: from a model file and a record to a posterior, its checks and a plan."""

from dataclasses import dataclass, replace

import numpy as np
import pymc as pm

from odeplan.commands import fitting
from odeplan.control.handover import take_over
from odeplan.control.model_file import ModelFile
from odeplan.draws.posterior_format import planned_trajectory
from odeplan.errors import InfeasibleError, SolverError, warn
from odeplan.inference import predictive
from odeplan.inference.filters.filtered_density import noisy_rollouts
from odeplan.inference.trajectory import rollouts_in
from odeplan.planning.plan import Plan
from odeplan.planning.planner import plan
from odeplan.records.own_units import Units
from odeplan.records.record import Record
from odeplan.report.measured_series import Series, series_of
from odeplan.support import checks
from odeplan.support.checks import Array

_PRIOR_DRAWS = 500  # they are drawn one by one, and serve only for a sketch


@dataclass(frozen=True)
class Settings:
    """The options of a run."""

    seed: int = 0
    scenarios: int = 100
    risk: float | None = None
    draws: int = 1000

    def __post_init__(self) -> None:
        if self.risk is not None:
            checks.probability(self.risk, "--risk")


@dataclass(frozen=True)
class Result:
    """All that a run found.

    Attributes:
        model: The model file's name.
        units, control_units: Of states and of controls. A dose has its state's name, but a column of its own.
        prior: Draws of the free variables; none where a prior is improper.
        noisy: Whether a system has process noise.
        plan: The plan; the least-violating one if none is safe; None if the solver failed.
        failure: Why there is no safe plan.
    """

    model: str
    record: Record
    settings: Settings
    units: Units
    control_units: Units
    fit: fitting.Fit
    prior: dict[str, Array]
    series: list[Series]
    noisy: bool
    plan: Plan | None
    failure: InfeasibleError | SolverError | None


def run(file: ModelFile, record: Record, settings: Settings) -> Result:
    """Learn from a prepared record, and plan from its now. Doubts are warnings; having no safe plan is a result."""
    model, problem = file.model(record), file.problem(record)
    trajectory = planned_trajectory(rollouts_in(model.deterministics))
    problem, notes = take_over(file, record, model, problem)
    for note in notes:
        warn(note)
    sampling, checking, planning = np.random.default_rng(settings.seed).spawn(3)
    fit = fitting.fit(model, trajectory, max(settings.draws, settings.scenarios), settings.risk, sampling)

    same_draws = int(checking.integers(2**63))
    predictions = predictive.fitted(model, fit.idata, np.random.default_rng(same_draws))
    series = series_of(predictions, predictive.fitted_paths(model, fit.idata, np.random.default_rng(same_draws)))
    misfit = predictive.misfit(predictions)
    for sentence in misfit:
        warn(sentence)
    if not any(record.measurements(name).times.size for name in file.measured(record) if name in record):
        warn("There is no measurement up to now, so the plan rests on the priors alone. Check --now and --window.")

    found: Plan | None = None
    failure: InfeasibleError | SolverError | None = None
    try:
        found = plan(
            fit.idata,
            problem,
            scenarios=settings.scenarios,
            risk=settings.risk,
            confidence=fitting.CONFIDENCE,
            random_seed=planning,
            name=trajectory,
        )
    except InfeasibleError as error:
        found, failure = error.plan, error
    except SolverError as error:
        failure = error
    if misfit and found is not None and found.certificate is not None:
        doubts = ("the model does not fit", *found.certificate.doubts)
        found = replace(found, certificate=replace(found.certificate, doubts=doubts))
    assumed = getattr(file.module, "units", None) or {}
    return Result(
        model=file.name,
        record=record,
        settings=settings,
        units=Units(record, {each.quantity: each.name for each in series if each.quantity}, assumed),
        control_units=Units(record, getattr(file.module, "control_columns", {}), assumed),
        fit=fit,
        prior=_prior(model, checking),
        series=series,
        noisy=bool(noisy_rollouts(model)),
        plan=found,
        failure=failure,
    )


def _prior(model: pm.Model, rng: np.random.Generator) -> dict[str, Array]:
    if any(isinstance(rv.owner.op, pm.Flat | pm.HalfFlat) for rv in model.free_RVs):
        return {}
    try:
        return predictive.prior_draws(model, _PRIOR_DRAWS, rng)
    except NotImplementedError:  # a distribution that has a density, but cannot be drawn from
        return {}
