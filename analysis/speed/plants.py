"""Two plants that are nothing like glucose: a long chain of tanks, and an inverted pendulum."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import pymc as pm

import odeplan as od
from analysis.speed.task import Task


@dataclass(frozen=True)
class Plant:
    """A model of simulated measurements, the true values of its unknowns, and what to plan."""

    model: pm.Model
    truth: dict[str, float]
    task: Task
    now: od.Scenarios


TANKS = 10
LEVELS, VALVES = [f"h{k}" for k in range(TANKS)], [f"k{k}" for k in range(TANKS)]


def _cascade(t: od.Expression, x: od.Symbols, u: od.Symbols, p: od.Symbols) -> dict[str, od.Expression]:
    """Each tank drains into the next by Torricelli's law. Pumps feed the first and the sixth."""
    outflows = [getattr(p, valve) * ca.sqrt(getattr(x, level)) for valve, level in zip(VALVES, LEVELS, strict=True)]
    inflows = [u.upper, *outflows[:-1]]
    inflows[5] = inflows[5] + u.lower
    return {level: into - out for level, into, out in zip(LEVELS, inflows, outflows, strict=True)}


def tanks(rng: np.random.Generator, intervals: int) -> Plant:
    """Ten valves and ten first levels are unknown. Every second tank is read at 40 random times."""
    task = Task(
        _cascade,
        LEVELS,
        VALVES,
        horizon=60,
        intervals=intervals,
        controls={"upper": (0.1, 1.5), "lower": (0, 1)},
        bounds=dict.fromkeys(LEVELS, (0.05, 4.0)),
        running_cost=lambda t, x, u, p: (x.h4 - 1.5) ** 2 + (x.h9 - 3) ** 2 + 0.1 * (u.upper**2 + u.lower**2),
        terminal_cost=lambda t, x, p: 10 * (x.h9 - 3) ** 2,
    )
    priors = dict.fromkeys(VALVES, (0.5, 0.1)) | dict.fromkeys(LEVELS, (1.5, 0.2))
    switches = np.arange(-100.0, 0, 10)
    pumps = {
        "upper": od.Steps(switches, rng.uniform(0.3, 0.9, len(switches))),
        "lower": od.Steps(switches, rng.uniform(0, 0.3, len(switches))),
    }
    truth = {name: median * np.exp(sd * rng.standard_normal()) for name, (median, sd) in priors.items()}

    def prior(name: str) -> Any:
        return pm.LogNormal(name, np.log(priors[name][0]), priors[name][1])

    return _measured(task, truth, prior, pumps, start=-100, read=LEVELS[1::2], noise=0.05, rng=rng)


def _inverted(t: od.Expression, x: od.Symbols, u: od.Symbols, p: od.Symbols) -> dict[str, od.Expression]:
    return {"angle": x.rate, "rate": p.gravity * ca.sin(x.angle) - p.friction * x.rate + p.gain * u.torque}


def pendulum(rng: np.random.Generator, intervals: int, horizon: float = 1.0) -> Plant:
    """Held upright by feedback for 2 s, over which a disturbance grows about 400 times. The angle is read 40 times."""
    task = Task(
        _inverted,
        ["angle", "rate"],
        ["gravity", "friction", "gain"],
        horizon=horizon,
        intervals=intervals,
        controls={"torque": (-6, 6)},
        bounds={"angle": (-0.5, 0.5)},
        running_cost=lambda t, x, u, p: x.angle**2 + 0.1 * x.rate**2 + 0.01 * u.torque**2,
        terminal_cost=lambda t, x, p: x.angle**2,
    )
    priors = {"gravity": (10, 1), "friction": (0.3, 0.05), "gain": (1, 0.1), "angle": (0.1, 0.05), "rate": (0, 0.1)}
    truth = {name: rng.normal(*moments) for name, moments in priors.items()}

    system, switches, torques = task.system(), np.arange(-20, 0) / 10, []
    params, state = ({name: truth[name] for name in names} for names in (task.params, task.states))
    for start in switches:
        torques.append(-25 * state["angle"] - 6 * state["rate"] + rng.normal(0, 3))
        held = {"torque": torques[-1]}
        path = od.simulate(system, params=params, initial=state, inputs=held, start=start, times=[start + 0.1])
        state = {name: path[name].item() for name in state}

    def prior(name: str) -> Any:
        return pm.Normal(name, *priors[name])

    inputs = {"torque": od.Steps(switches, torques)}
    return _measured(task, truth, prior, inputs, start=-2, read=["angle"], noise=0.005, rng=rng)


def _measured(
    task: Task,
    truth: dict[str, float],
    prior: Callable[[str], Any],
    inputs: dict[str, od.Steps],
    *,
    start: float,
    read: list[str],
    noise: float,
    rng: np.random.Generator,
) -> Plant:
    system, times = task.system(), np.sort(rng.uniform(start, 0, 40))
    params, initial = ({name: truth[name] for name in names} for names in (task.params, task.states))
    true = od.simulate(system, params=params, initial=initial, inputs=inputs, start=start, times=[*times, 0])
    with pm.Model() as model:
        path = od.trajectory(
            system,
            params={name: prior(name) for name in task.params},
            initial={name: prior(name) for name in task.states},
            inputs=inputs,
            start=start,
            end=0,
            times=times,
        )
        for name in read:
            pm.Normal(f"{name}_read", path[name], noise, observed=rng.normal(true[name].values[:-1], noise))
    now = od.Scenarios(params=params, state={name: true[name].values[-1] for name in task.states})
    return Plant(model, truth, task, now)
