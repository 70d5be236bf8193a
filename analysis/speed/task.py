"""A planning problem in plain terms, from which odeplan and each peer build their own."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

import odeplan as od
from odeplan.support.checks import Array


@dataclass(frozen=True)
class Task:
    """Minimise the scenarios' mean cost, with each scenario's states within `bounds`.

    There is one RK4 step a control interval, so that every solver has the same nonlinear program. Time enters only
    through the known inputs.
    """

    dynamics: Callable[..., Mapping[str, Any]]
    states: list[str]
    params: list[str]
    horizon: float
    intervals: int
    controls: dict[str, tuple[float, float]]
    bounds: dict[str, tuple[float, float]]
    running_cost: Callable[..., Any]
    terminal_cost: Callable[..., Any]
    inputs: dict[str, od.Pulses] = field(default_factory=dict)

    @property
    def step(self) -> float:
        """The length of an interval."""
        return self.horizon / self.intervals

    def system(self) -> od.System:
        """The dynamics, for odeplan."""
        inputs = [*self.controls, *self.inputs]
        return od.System(self.dynamics, states=self.states, params=self.params, inputs=inputs, step=self.step)

    def problem(self) -> od.Problem:
        """The problem, for odeplan."""
        return od.Problem(
            self.system(),
            horizon=self.horizon,
            intervals=self.intervals,
            controls=self.controls,
            inputs=self.inputs,
            bounds=self.bounds,
            running_cost=self.running_cost,
            terminal_cost=self.terminal_cost,
        )

    def transition(self) -> ca.Function:
        """(state, controls, params, known inputs) -> the next state and the interval's cost, in plain CasADi."""
        groups = self.states, self.controls, self.params
        x, u, p = (ca.SX.sym(name, len(group)) for name, group in zip("xup", groups, strict=True))
        known = ca.SX.sym("known", len(self.inputs), 3)

        def arguments(state: ca.SX, stage: int) -> tuple[Any, ...]:
            inputs = _named([*self.controls, *self.inputs], ca.vertcat(u, known[:, stage]))
            return None, _named(self.states, state), inputs, _named(self.params, p)

        def slope(state: ca.SX, stage: int) -> ca.SX:
            derivatives = self.dynamics(*arguments(state, stage))
            return ca.vertcat(*(derivatives[name] for name in self.states))

        h = self.step
        k1 = slope(x, 0)
        k2 = slope(x + h / 2 * k1, 1)
        k3 = slope(x + h / 2 * k2, 1)
        k4 = slope(x + h * k3, 2)
        after, cost = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), h * self.running_cost(*arguments(x, 0))
        return ca.Function("transition", [x, u, p, ca.vec(known)], [after, cost])

    def terminal(self) -> ca.Function:
        """(state, params) -> the terminal cost, in plain CasADi."""
        x, p = ca.SX.sym("x", len(self.states)), ca.SX.sym("p", len(self.params))
        cost = self.terminal_cost(None, _named(self.states, x), _named(self.params, p))
        return ca.Function("terminal", [x, p], [cost])

    def known(self) -> Array:
        """For each interval a column: the known inputs at its start, middle and end. Pulses must begin on nodes."""
        starts = self.step * np.arange(self.intervals)
        rows = []
        for stage in (0, 0.5, 1):
            for pulses in self.inputs.values():
                elapsed = starts[:, None] - pulses.times
                decay = np.exp(-pulses.rate * np.maximum(elapsed + stage * self.step, 0))
                rows.append(((elapsed >= 0) * decay) @ pulses.sizes * pulses.rate)
        return np.reshape(rows, (-1, self.intervals))

    def arrays(self, scenarios: od.Scenarios) -> tuple[Array, Array]:
        """The initial states and the parameters, a column for each scenario."""
        initial = np.array([scenarios.state[name] for name in self.states])
        return initial, np.array([scenarios.params[name] for name in self.params])


def _named(names: Iterable[str], vector: ca.SX) -> SimpleNamespace:
    return SimpleNamespace(**dict(zip(names, ca.vertsplit(vector), strict=True)))
