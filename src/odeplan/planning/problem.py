"""What the user wants of a plan: the controls, the cost and the constraints."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from odeplan.dynamics import rounding
from odeplan.dynamics.grid import Known, require_room
from odeplan.dynamics.inputs import Constant, Doses, Signal, as_limit
from odeplan.dynamics.model_warnings import warn_of_blind_gradient
from odeplan.dynamics.system import Equations, System, require_system
from odeplan.dynamics.tracing import Traced, trace
from odeplan.errors import ModelError, warn
from odeplan.support import checks
from odeplan.support.checks import Array

Limits = tuple[Signal | None, Signal | None]

_SHORTEST_INTERVAL = 1e-6  # of the horizon: a dose this near to a control node is given there
_TRUTH_VALUES = (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_AND, ca.OP_OR, ca.OP_NOT)


class Problem:
    """Minimise `objective` over the scenarios of `∫ running_cost dt + terminal_cost`, within the constraints.

    The cost functions and constraints see states and outputs in `x`. They are evaluated at every integration node.
    A limit is a number, `None` for no limit, or `Steps` or `Ramps` over absolute time. `None` among the values of
    `Steps` lifts the limit during that time.

    Args:
        horizon, intervals, grid: The control intervals: `intervals` equal ones over `horizon`, or the nodes `grid`
            from 0 to the horizon, relative to the scenarios' time.
        controls: `(low, high)` for each input to be chosen. Naming a state chooses a dose for it at the start of
            each interval, whose amount the functions see in `u`.
        inputs, doses: The known ones, in absolute time.
        running_cost: `running_cost(t, x, u, p)`.
        terminal_cost: `terminal_cost(t, x, p)`.
        bounds: `(low, high)` for states and outputs.
        constraints: `constraints(t, x, u, p)` returns named expressions to keep `<= 0`.
        terminal_constraints: `terminal_constraints(t, x, p)`, likewise at the horizon alone.
        objective: `"mean"`, `"worst"`, or `("cvar", level)` for the mean of the worst `1 - level`.
        soft: For named bounds or constraints, the cost of each unit of their largest excess. They may then be broken.
        dose_times: For a chosen dose, the only times at which it is given, relative like `grid`.
        rate_limits: `(low, high)` for a control's change per unit of time.
        rate_costs: For a control, the weight of the integral of that rate squared.
        previous: A control's value before the plan, from which its first change counts.
    """

    def __init__(
        self,
        system: System,
        *,
        horizon: float | None = None,
        intervals: int | None = None,
        grid: ArrayLike | None = None,
        controls: Mapping[str, tuple[Any, Any]],
        inputs: Mapping[str, Any] | None = None,
        doses: Mapping[str, Doses] | None = None,
        running_cost: Callable[..., Any] | None = None,
        terminal_cost: Callable[..., Any] | None = None,
        bounds: Mapping[str, tuple[Any, Any]] | None = None,
        constraints: Equations | None = None,
        terminal_constraints: Equations | None = None,
        objective: str | tuple[str, float] = "mean",
        soft: Mapping[str, float] | None = None,
        dose_times: Mapping[str, ArrayLike] | None = None,
        rate_limits: Mapping[str, tuple[float | None, float | None]] | None = None,
        rate_costs: Mapping[str, float] | None = None,
        previous: Mapping[str, float] | None = None,
    ) -> None:
        self.system = require_system(system)
        checks.named(controls, system.inputs + system.states, "controls", complete=False)
        if not controls:
            raise ModelError("controls is empty. Name at least one input to choose, with its (low, high).")
        self._controls = {name: _limits(each, f"controls[{name!r}]") for name, each in controls.items()}
        for name in self._controls:
            if isinstance(inputs, Mapping) and name in inputs:
                raise ModelError(f"{name!r} is both a control and a known input. Remove it from one of them.")
        self._known = Known.parse(system, inputs, doses, self._controls)
        self._dosed = tuple(name for name in self._controls if name in system.states)
        self._dose_times = _each(dose_times, self._dosed, "dose_times", checks.vector)
        self.grid = _control_grid(system, horizon, intervals, grid, self._dose_times)
        self.horizon = float(self.grid[-1])

        running = {"x": system._quantities, "u": system.inputs + self._dosed, "p": system.params}
        terminal = {"x": system._quantities, "p": system.params}
        self._running_cost = trace(running_cost, "running_cost", running, scalar=True)
        self._terminal_cost = trace(terminal_cost, "terminal_cost", terminal, scalar=True)
        self._constraints = _without_comparisons(trace(constraints, "constraints", running))
        self._terminal_constraints = _without_comparisons(trace(terminal_constraints, "terminal_constraints", terminal))
        self._bounds = _each(bounds, system._quantities, "bounds", _limits)
        names = [*self._bounds, *self._constraints.names, *self._terminal_constraints.names]
        for name in names:
            if names.count(name) > 1:
                raise ModelError(f"Two bounds or constraints are named {name!r}. Give each its own name.")

        self.objective, self._tail = _objective(objective)
        self._soft = _each(soft, names, "soft", checks.positive)
        self._rate_limits = _each(rate_limits, [*self._controls], "rate_limits", _rates)
        self._rate_costs = _each(rate_costs, [*self._controls], "rate_costs", checks.positive)
        self._previous = _each(previous, [*self._controls], "previous", checks.number)
        chosen = {"u": list(self._controls)}
        warn_of_blind_gradient(
            [*system.traced, self._running_cost, self._constraints], chosen, 0, self.horizon, "Write"
        )
        if moving := self._constraints.jumps_moved_by({"p": system.params}, 0, self.horizon):
            warn(
                f"constraints() jumps at a time that depends on {moving[0]!r}. That time gets no node, so the "
                "constraint may be broken beside it unseen. Use a fixed time that is safe for all scenarios."
            )

    def switch_times(self, start: float) -> Array:
        """The times that a grid from `start` needs as nodes, because a cost, constraint or output switches there."""
        end, step = start + self.horizon, self.system.step
        for each in (self._terminal_cost, self._terminal_constraints):
            each.switches.times(end, end, step)  # which refuses a signal that has no value there
        outputs = [each for each in self.system.traced if each.where == "outputs"]
        return np.concatenate(
            [each.switches.times(start, end, step) for each in (self._running_cost, self._constraints, *outputs)]
        )

    def _arguments(self) -> dict[str, Any]:
        """The keyword arguments that make this problem again."""
        return {
            "grid": self.grid,
            "controls": self._controls,
            "inputs": {name: each for name, each in self._known.inputs.items() if name not in self._controls},
            "doses": self._known.doses,
            "running_cost": self._running_cost,
            "terminal_cost": self._terminal_cost,
            "bounds": self._bounds,
            "constraints": self._constraints,
            "terminal_constraints": self._terminal_constraints,
            "objective": self.objective,
            "soft": self._soft,
            "dose_times": self._dose_times,
            "rate_limits": self._rate_limits,
            "rate_costs": self._rate_costs,
            "previous": self._previous,
        }

    def _with(self, **changes: Any) -> Problem:
        """The same problem, but for these arguments."""
        return Problem(self.system, **self._arguments() | changes)

    def __repr__(self) -> str:
        return f"Problem(controls={tuple(self._controls)}, horizon={self.horizon:g}, intervals={len(self.grid) - 1})"


def _each(given: Any, names: Any, what: str, parse: Callable[[Any, str], Any]) -> dict[str, Any]:
    return {
        name: parse(each, f"{what}[{name!r}]")
        for name, each in checks.named(given, names, what, complete=False).items()
    }


def _without_comparisons(constraints: Traced) -> Traced:
    """A comparison is 1 where it holds, so that keeping it `<= 0` would enforce its opposite."""
    if constraints.names:
        values = constraints(ca.SX.sym("t"), *(ca.SX.sym(k, len(each)) for k, each in constraints.arguments.items()))
        for k, name in enumerate(constraints.names):
            if any(values[k].is_op(each) for each in _TRUTH_VALUES):
                raise ModelError(
                    f"{constraints.where}() returned a comparison for {name!r}. "
                    "Return an expression to keep <= 0: for a <= b, that is a - b."
                )
    return constraints


def _limits(pair: Any, what: str) -> Limits:
    if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        raise ModelError(f"{what} is {pair!r}. Pass (low, high), with None for no limit.")
    low, high = as_limit(pair[0], what, -np.inf), as_limit(pair[1], what, np.inf)
    if low is not None and high is not None:
        times = np.concatenate([low.times, high.times])
        times = times if times.size else np.zeros(1)
        crossed = times[low(times) > high(times)]
        if crossed.size:
            when = "" if isinstance(low, Constant) and isinstance(high, Constant) else f" at t = {crossed[0]:g}"
            raise ModelError(
                f"{what} has low {low(crossed[0]):g} above high {high(crossed[0]):g}{when}. Pass (low, high)."
            )
    return low, high


def _rates(pair: Any, what: str) -> tuple[float | None, float | None]:
    limits = _limits(pair, what)
    if not all(each is None or isinstance(each, Constant) for each in limits):
        raise ModelError(f"{what} varies in time. Pass numbers.")
    low, high = (None if each is None else float(each(0.0)) for each in limits)
    return low, high


def _objective(objective: Any) -> tuple[str | tuple[str, float], float]:
    """The objective, and the share of the costliest scenarios over which it averages."""
    if isinstance(objective, str) and objective in ("mean", "worst"):
        return objective, float(objective == "mean")
    if isinstance(objective, tuple | list) and len(objective) == 2 and objective[0] == "cvar":
        level = 0.0 if objective[1] == 0 else checks.probability(objective[1], "The level of cvar")
        return ("cvar", level), 1 - level
    raise ModelError(f'objective is {objective!r}. Use "mean", "worst" or ("cvar", level).')


def _control_grid(system: System, horizon: Any, intervals: Any, grid: Any, dose_times: Mapping[str, Array]) -> Array:
    if (intervals is None) == (grid is None):
        raise ModelError("The control intervals are not clear. Pass either intervals (with horizon) or grid.")
    if grid is None:
        span, count = checks.positive(horizon, "horizon"), checks.count(intervals, "intervals")
        require_room(system, max(count, span / system.step), span)
        nodes = np.linspace(0, span, count + 1)
    else:
        nodes = checks.vector(grid, "grid")
        nodes = rounding.snapped(nodes, np.zeros(1), np.abs(nodes).max(initial=0))
        if len(nodes) < 2 or nodes[0] != 0 or (np.diff(nodes) <= 0).any():
            raise ModelError("grid must rise strictly from 0 to the horizon. List it relative to the scenarios' time.")
        if horizon is not None and not np.isclose(checks.positive(horizon, "horizon"), nodes[-1], rtol=1e-12, atol=0):
            raise ModelError(f"grid ends at {nodes[-1]:g}, but horizon is {horizon:g}. Make them equal.")
    nodes = np.unique(rounding.unified(np.append(nodes[-1], nodes), nodes[-1]))
    for name, times in dose_times.items():
        # These are often differences of absolute times, whose rounding errors are those of a size unknown here.
        near = nodes[rounding.nearest(times, nodes[:-1])]
        times = np.where(np.abs(times - near) <= _SHORTEST_INTERVAL * nodes[-1], near, times)
        if ((times < 0) | (times >= nodes[-1])).any():
            raise ModelError(
                f"dose_times[{name!r}] must be from 0 to before the horizon, relative to the scenarios' time."
            )
        nodes = np.unique(rounding.unified(np.append(nodes, times), nodes[-1]))
    return nodes
