"""The ways to choose a patient's insulin, and how each is scored on the true patient."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm

import odeplan as od
from analysis.glucose import patients
from analysis.glucose.patients import HORIZON, NOW, START, TARGET, Course, Patient
from odeplan.models import bergman

Score = dict[str, Any]

_FILTER_VARIANCES = {"G": 1e-4, "X": 2e-8, "I": 1e-3}  # gained in a minute


def variant(
    *, noise: Callable[..., Any] | None = None, params: tuple[str, ...] = (), step: float = bergman.system.step
) -> od.System:
    """The built-in system with another step, or with process noise and any further `params` that this needs."""
    system = bergman.system
    return od.System(
        bergman.dynamics,
        states=system.states,
        params=system.params + params,
        inputs=system.inputs,
        step=step,
        noise=noise,
    )


def read(patient: Patient, measurements: int = 200) -> od.Record:
    return od.read_record(patient.record(measurements), now=NOW)


def known_inputs(record: od.Record) -> dict[str, Any]:
    return {"insulin": record.steps("insulin", default=0), "meal": record.pulses("meal", patients.MEAL_RATE)}


def problem(record: od.Record, intervals: int, system: od.System = bergman.system) -> od.Problem:
    """The published problem, on `intervals` control intervals."""
    return od.Problem(
        system,
        horizon=HORIZON,
        intervals=intervals,
        controls={"insulin": (0, 20)},
        inputs={"meal": record.pulses("meal", patients.MEAL_RATE)},
        bounds={"G": patients.SAFE_RANGE},
        running_cost=lambda t, x, u, p: (x.G - TARGET) ** 2 + 1e-3 * u.insulin**2,
        terminal_cost=lambda t, x, p: 10 * (x.G - TARGET) ** 2,
    )


def model(
    record: od.Record,
    *,
    system: od.System = bergman.system,
    log_params: Mapping[str, tuple[float, float]] = patients.LOG_PARAMS,
    sd: float = patients.MEASUREMENT_SD,
) -> pm.Model:
    """The built-in model, with another system, other priors or another width of the likelihood."""
    glucose = record.measurements("glucose")
    with pm.Model() as changed:
        path = od.trajectory(
            system,
            params={name: pm.LogNormal(name, *prior) for name, prior in log_params.items()},
            initial={name: pm.Normal(f"{name}0", *prior) for name, prior in patients.INITIAL.items()},
            inputs=known_inputs(record),
            start=record.start,
            end=record.now,
            times=glucose.times,
        )
        pm.Normal("glucose", path["G"], sd, observed=glucose.values)
    return changed


def nominal_estimate(record: od.Record) -> od.Scenarios:
    """One scenario: the priors' geometric means, and the extended Kalman filter's state."""
    params = {name: math.exp(mean) for name, (mean, _) in patients.LOG_PARAMS.items()}
    glucose = record.measurements("glucose")
    estimate = od.kalman_filter(
        variant(noise=lambda t, x, u, p: {name: math.sqrt(each) for name, each in _FILTER_VARIANCES.items()}),
        params=params,
        initial=patients.INITIAL,
        inputs=known_inputs(record),
        start=START,
        end=NOW,
        measurements={"G": (glucose.times, glucose.values, patients.MEASUREMENT_SD)},
    )
    return od.Scenarios(params=params, state={name: estimate[name].values[-1] for name in patients.INITIAL})


def prior_draws(size: int, rng: np.random.Generator) -> dict[str, Any]:
    """The `params` and `initial` of `od.simulate`, drawn from the priors."""
    return {
        "params": {name: rng.lognormal(*prior, size) for name, prior in patients.LOG_PARAMS.items()},
        "initial": {name: rng.normal(*prior, size) for name, prior in patients.INITIAL.items()},
    }


def prior_scenarios(record: od.Record, size: int, rng: np.random.Generator) -> od.Scenarios:
    """Draws from the priors, carried to now under the known inputs."""
    draws = prior_draws(size, rng)
    now = od.simulate(bergman.system, **draws, inputs=known_inputs(record), start=START, times=[NOW])
    return od.Scenarios(params=draws["params"], state={name: now[name].values[:, 0] for name in patients.INITIAL})


def no_insulin(patient: Patient) -> Course:
    return patient.apply([NOW, HORIZON], [0])


def bolus_rule(patient: Patient) -> Course:
    """The rule of the past meals, applied to the announced dinner."""
    edges = [NOW, patients.DINNER_TIME, patients.DINNER_TIME + patients.BOLUS_DURATION, HORIZON]
    return patient.apply(edges, [0, patient.bolus_gain * patients.DINNER_SIZE, 0])


def follow(patient: Patient, plan: od.Plan) -> Course:
    return patient.apply(plan.times, plan.controls["insulin"])


def score_course(course: Course) -> Score:
    return {"status": "planned", "cost": course.cost, "excess": course.excess, "violated": course.violated}


def score_plan(
    patient: Patient, source: Any, task: od.Problem, trials: od.Scenarios | None = None, **options: Any
) -> Score:
    """Plan from `source`, and apply the plan to the true patient.

    The status is "planned", "infeasible" (the least-violating plan is then scored) or "failed". The risk is the share
    of `trials` that the plan fails, or else that of its certificate's trials.
    """
    with doubts() as raised:
        try:
            plan, status = od.plan(source, task, cores=1, **options), {}
        except od.InfeasibleError as error:
            plan, status = error.plan, {"status": "infeasible", "error": str(error)}
        except od.OdeplanError as error:
            return {"status": "failed", "error": f"{type(error).__name__}: {error}"}
        certificate = plan.certificate if trials is None else od.certify(plan, trials)
    score = {**score_course(follow(patient, plan)), **status, "warnings": raised}
    if certificate is not None:
        score |= {"risk": certificate.violations / certificate.trials, "trials": certificate.trials}
    return score


@contextmanager
def doubts() -> Iterator[list[str]]:
    """A list that holds odeplan's warnings once the block has ended."""
    raised: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", od.OdeplanWarning)
        yield raised
    raised.extend(str(each.message) for each in caught if issubclass(each.category, od.OdeplanWarning))


def sample(model: pm.Model, rng: np.random.Generator, **options: Any) -> tuple[Any, list[str]]:
    """`od.sample` on one core, and its warnings."""
    with doubts() as raised:
        idata = od.sample(model=model, random_seed=rng, cores=1, progressbar=False, **options)
    return idata, raised


def generator(seed: int) -> np.random.Generator:
    """The methods' randomness, which is independent of the patient's own."""
    return np.random.default_rng([seed, 3])


def unknowns(patient: Patient) -> dict[str, float]:
    """The true values, under the model's names."""
    return {**patient.params, **{f"{name}0": value for name, value in patient.initial.items()}}
