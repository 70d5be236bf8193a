"""Following a plan on a plant that is written in NumPy. It shares nothing with odeplan but `Plan.act`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Values = dict[str, Array]
Act = Callable[[float, dict[str, tuple[Array, Array]]], Mapping[str, Any]]


@dataclass(frozen=True)
class Meter:
    """Reads a state at `times`, with normal errors, and loses the share `missing` of its readings."""

    times: Array
    sd: Array | float
    missing: float = 0.0


@dataclass(frozen=True)
class Plant:
    """Its functions take the time, and the states and the controls by name, each with one value a run.

    Attributes:
        noise: The diffusion of some states, in Itô's sense.
        broken: Where a constraint is.
        doses: Known additions to a state, as (time, state, amount). A control that names a state is one too.
    """

    slope: Callable[[float, Values, Values], Values]
    running_cost: Callable[[float, Values, Values], Array]
    step: float
    meters: Mapping[str, Meter]
    noise: Callable[[float, Values], Mapping[str, Any]] = lambda t, x: {}
    terminal_cost: Callable[[Values], Array | float] = lambda x: 0.0
    broken: Callable[[float, Values], Array | bool] = lambda t, x: False
    doses: list[tuple[float, str, float]] = field(default_factory=list)


@dataclass(frozen=True)
class Outcome:
    """For each run: its cost, whether it broke a constraint, and its controls in shape (runs, intervals)."""

    costs: Array
    broken: NDArray[np.bool_]
    controls: Values
    readings: dict[str, tuple[Array, Array]]


def follow(act: Act, edges: Array, plant: Plant, initial: Values, rng: np.random.Generator) -> Outcome:
    """From `initial`, with the controls that `act` gives at each of `edges` but the last, by Heun's method."""
    x, runs = dict(initial), len(next(iter(initial.values())))
    readings = {name: (meter.times, np.full((runs, len(meter.times)), np.nan)) for name, meter in plant.meters.items()}
    marks = np.concatenate([edges, *(each.times for each in plant.meters.values()), [each[0] for each in plant.doses]])
    marks = np.unique(marks[(edges[0] <= marks) & (marks <= edges[-1])].round(9))
    costs, broken, given = np.zeros(runs), np.zeros(runs, dtype=bool), []
    for begin, end in pairwise(marks.tolist()):
        if (at := np.flatnonzero(np.abs(edges - begin) < 1e-8)).size:
            given.append({name: np.broadcast_to(each, runs) for name, each in act(edges[at[0]], readings).items()})
            x |= {name: x[name] + each for name, each in given[-1].items() if name in x}
        for _, name, amount in (each for each in plant.doses if abs(each[0] - begin) < 1e-8):
            x[name] = x[name] + amount
        u, parts = given[-1], int(np.ceil((end - begin) / plant.step - 1e-6))
        for t, later in pairwise(np.linspace(begin, end, parts + 1).tolist()):
            h, before, first = later - t, x, plant.slope(t, x, u)
            kicks = {name: each * np.sqrt(h) * rng.standard_normal(runs) for name, each in plant.noise(t, x).items()}
            second = plant.slope(later, {name: x[name] + h * first[name] + kicks.get(name, 0) for name in x}, u)
            x = {name: x[name] + h / 2 * (first[name] + second[name]) + kicks.get(name, 0) for name in x}
            costs += h / 2 * (plant.running_cost(t, before, u) + plant.running_cost(later, x, u))
            broken |= plant.broken(later, x)
        for name, meter in plant.meters.items():
            for k in np.flatnonzero(np.abs(meter.times - end) < 1e-8):
                value = x[name] + meter.sd * rng.standard_normal(runs)
                readings[name][1][:, k] = np.where(rng.random(runs) < meter.missing, np.nan, value)
    costs += plant.terminal_cost(x)
    controls = {name: np.column_stack([each[name] for each in given]) for name in given[0]}
    return Outcome(costs, broken | ~np.isfinite(costs), controls, readings)
