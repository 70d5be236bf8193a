"""The chain of tanks and the unstable pendulum, and the same results on one core and two."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pymc as pm

import odeplan as od
from analysis.speed import patient, planners, plants
from analysis.speed.answers import draws_of, effective, same_optimum
from analysis.speed.figures import Figure, agreement
from analysis.speed.measure import warm
from analysis.speed.settings import Settings
from analysis.speed.task import Task
from odeplan.models import bergman
from odeplan.support import compat

_LONG_HORIZON = 4  # seconds, over which the pendulum amplifies a disturbance 1e5 times


def run(settings: Settings) -> Iterator[Figure]:
    """These have no targets of their own: they show how much of the speed is special to glucose."""
    rng = np.random.default_rng(settings.seed)
    tanks, pendulum = plants.tanks(rng, 120), plants.pendulum(rng, 100)
    for name, plant in (("tanks", tanks), ("pendulum", pendulum)):
        yield from _learn_and_plan(name, plant, settings)
    long = replace(pendulum.task, horizon=_LONG_HORIZON, intervals=_LONG_HORIZON * pendulum.task.intervals)
    yield from _beside_shooting(f"pendulum for {_LONG_HORIZON} s", long, pendulum.now, settings)
    glucose = bergman.model(patient.record())
    yield _same_on_two_cores("glucose", glucose, patient.task(settings.intervals), settings)


def _learn_and_plan(name: str, plant: plants.Plant, settings: Settings) -> Iterator[Figure]:
    task, count = plant.task, max(settings.draws // 4, 4000)
    seconds, idata = warm(lambda: patient.fit(plant.model, count, settings.seed), 1)
    draws, window = draws_of(idata, plant.truth), patient.window_of(plant.model)
    initial, params = ([[plant.truth[each]] for each in names] for names in (task.states, task.params))
    initial, params = np.array(initial), np.array(params)
    scalar, least = warm(lambda: patient.roll(window, params, initial), 200)[0], effective(draws).min()
    note = f"{least:.0f} of {count} in {seconds:.3g} s; each costs {seconds / least / scalar:.3g} scalar rollouts"
    yield Figure(f"{name}: effective draws a second", least / seconds, f"{note} of {1e6 * scalar:.0f} µs")
    yield agreement(f"{name}: R-hat - 1", max(map(compat.rhat, draws)) - 1, 0.01)
    gaps = np.abs(draws.mean(axis=(1, 2)) - list(plant.truth.values())) / draws.std(axis=(1, 2))
    yield agreement(f"{name}: gap to the true values, sd", gaps.max(), 4, f"the worst of {len(gaps)} unknowns")
    scenarios = od.Scenarios.from_inference(idata, settings.plant_scenarios, random_seed=settings.seed)
    yield from _beside_shooting(name, task, scenarios, settings)
    yield _same_on_two_cores(name, plant.model, task, settings)


def _beside_shooting(name: str, task: Task, scenarios: od.Scenarios, settings: Settings) -> Iterator[Figure]:
    size = f"K = {len(scenarios)}, N = {task.intervals}"
    try:
        seconds, ours = warm(lambda: od.plan(scenarios, task.problem()), min(settings.repeats, 3))
    except (od.InfeasibleError, od.SolverError) as error:
        yield Figure.failure(f"{name}, {size}: odeplan, ms", str(error))
        return
    yield Figure(f"{name}, {size}: odeplan, ms", 1e3 * seconds, f"by {ours.method}")
    if reason := settings.reason_to_skip("shooting"):
        yield Figure(f"{name}: shooting's solve over odeplan's plan", None, reason)
        return
    theirs = planners.multiple_shooting(task, scenarios)
    note = f"{theirs.solve:.3g} s, after {theirs.set_up:.2g} s of set-up"
    yield Figure(f"{name}: shooting's solve over odeplan's plan", theirs.solve / seconds, note)
    yield same_optimum(name, ours, theirs)


def _same_on_two_cores(name: str, model: pm.Model, task: Task, settings: Settings) -> Figure:
    def results(cores: int) -> np.ndarray:
        idata = patient.fit(model, 4000, settings.seed, cores)
        plan = od.plan(idata, task.problem(), scenarios=settings.scenarios, random_seed=settings.seed, cores=cores)
        return np.concatenate([draws_of(idata, ["ode_state"]).ravel(), *plan.controls.values()])

    return agreement(f"{name}: draws and controls that differ on two cores", (results(1) != results(2)).sum(), 0)
