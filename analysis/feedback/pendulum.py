"""An inverted pendulum with an uncertain length and motor, of which only the angle is read."""

import time
from typing import Any

import numpy as np

import odeplan as od
from analysis.feedback.simulator import Meter, Outcome, Plant, Values, follow
from analysis.glucose import tables
from analysis.glucose.methods import doubts
from analysis.glucose.study import Study
from odeplan.models import pendulum

SEEDS, RISK = range(51_000, 51_020), 0.001


def draws(size: int, rng: np.random.Generator) -> tuple[Values, Values]:
    """The parameters, and the state at the start."""
    params = {"a": rng.lognormal(np.log(9), 0.1, size), "b": rng.lognormal(0, 0.1, size)}
    return params, {"angle": rng.normal(0.1, 0.02, size), "speed": rng.normal(0, 0.05, size)}


def balance(plan: od.Plan, runs: int, rng: np.random.Generator) -> Outcome:
    """Follow `plan` on so many new pendulums."""
    p, initial = draws(runs, rng)
    plant = Plant(
        slope=lambda t, x, u: {"angle": x["speed"], "speed": p["a"] * np.sin(x["angle"]) + p["b"] * u["torque"]},
        running_cost=lambda t, x, u: x["angle"] ** 2 + 0.001 * u["torque"] ** 2,
        step=0.005,
        meters={"angle": Meter(plan.times[1:-1], 0.01)},
        noise=lambda t, x: {"speed": 0.05},
        broken=lambda t, x: np.abs(x["angle"]) > 0.3,
    )
    with doubts():  # among so many runs, a few have readings that are far out
        return follow(plan.act, plan.times, plant, initial, rng)


def planned(size: int, rng: np.random.Generator) -> od.Plan:
    """The rule of the built-in model's problem, from so many draws."""
    params, state = draws(size, rng)
    problem = od.ModelFile.load("pendulum").problem(pendulum.example(0), feedback=True)
    return od.plan(od.Scenarios(params=params, state=state), problem, risk=RISK, random_seed=rng)


def one_rule(seed: int, *, size: int, runs: int) -> dict[str, Any]:
    rng, began = np.random.default_rng(seed), time.perf_counter()
    plan = planned(size, rng)
    seconds, outcome = time.perf_counter() - began, balance(plan, runs, rng)
    assert plan.certificate is not None
    return {
        "cost": outcome.costs.mean(),
        "risk": outcome.broken.mean(),
        "bound": plan.certificate.bound,
        "seconds": seconds,
    }


def report(study: Study) -> str:
    results = study.run("pendulum", one_rule, SEEDS, {"size": 40_000, "runs": 50_000})
    rows = [
        [name, *(format(pick([each[name] for each in results.values.values()]), form) for pick in (np.median, np.max))]
        for name, form in {"cost": ".5f", "risk": ".3%", "bound": ".3%", "seconds": ".1f"}.items()
    ]
    false = sum(each["risk"] > each["bound"] for each in results.values.values())
    counts = (
        f"Of {len(results.values)} rules, {false} failed more often than their bound. No plan: {len(results.failures)}."
    )
    return f"{tables.markdown(['', 'median', 'highest'], rows)}\n\n{counts}"
