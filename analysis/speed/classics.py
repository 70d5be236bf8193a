"""Fourteen problems from the literature, which lie beside the checkout with a plain solver; and Fatrop on them."""

import importlib.util
import sys
import time
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

SHARED = Path(__file__).resolve().parents[3] / "shared"


def load(shared: Path = SHARED) -> ModuleType:
    """With `SPECS`, the solver `plain`, and `limited`, which gives a call so many seconds."""
    found = importlib.util.spec_from_file_location("control_problems", shared / "cases/planning/control_problems.py")
    assert found is not None and found.loader is not None
    module = sys.modules[found.name] = importlib.util.module_from_spec(found)
    found.loader.exec_module(module)
    return module


def fatrop(spec: Any) -> dict[str, Any]:
    """One scenario, from the plain solver's start and expanded to scalar operations. It reports as that solver does.

    Fatrop needs each interval's unknowns and constraints in order. A cost of changes makes the last controls states.
    """
    began, stated, count = time.process_time(), spec.options, spec.intervals
    interval, finish = _functions(spec)
    first, limits = np.array(list(spec.start.values()), float), stated["controls"]
    smoothing = np.array([stated.get("rate_costs", {}).get(name, 0) for name in limits]) * count / spec.horizon
    carried = len(limits) * bool(smoothing.any())
    low, high = np.nan_to_num(np.array(list(limits.values()), float).T, nan=np.inf, posinf=np.inf)
    low = np.where(low == np.inf, -np.inf, low)
    guess = np.array([spec.guess.get(name, 0 if None in pair else np.mean(pair)) for name, pair in limits.items()])
    states = [ca.MX.sym("x", len(first) + carried) for _ in range(count + 1)]
    unknowns: list[tuple[ca.MX, Any, Any, Any]] = []
    rows: list[tuple[ca.MX, Any, Any]] = []
    cost, start = 0, first
    for k, state in enumerate(states[:-1]):
        u, t = ca.MX.sym("u", len(limits)), k * spec.horizon / count
        used = np.array([k == 0 or name not in stated.get("dose_times", ()) for name in limits])
        unknowns.append((state, np.append(start, guess[:carried]), -np.inf, np.inf))
        unknowns.append((u, guess * used, np.where(used, low, 0), np.where(used, high, 0)))
        after, spent, path, bounded = interval(t, state[: len(first)], u)
        rows.append((states[k + 1] - ca.vertcat(after, u[:carried, :]), 0, 0))
        rows += [(state - np.append(first, guess[:carried]), 0, 0)] * (k == 0)
        rows += [(path, -np.inf, 0), (bounded, *_bounds(spec, k))]
        cost += spent + (ca.dot(smoothing, (u - state[len(first) :]) ** 2) if carried and k else 0)
        start = interval(t, start, guess * used)[0].full().ravel() if spec.guess else first
    unknowns.append((states[-1], np.append(start, guess[:carried]), -np.inf, np.inf))
    rows.append((finish(after, u)[1], -np.inf, 0))  # as part of the last interval, whose controls it reads
    program = {"x": _stacked(unknowns), "f": cost + finish(states[-1][: len(first)], 0)[0], "g": _stacked(rows)}
    options = {"expand": True, "print_time": False, "structure_detection": "auto", "fatrop": {"print_level": 0}}
    solver = ca.nlpsol("stages", "fatrop", program, options | {"equality": (_flat(rows, 1) == _flat(rows, 2)).tolist()})
    given = dict(zip(("x0", "lbx", "ubx"), (_flat(unknowns, k) for k in (1, 2, 3)), strict=True))
    given, built = given | {"lbg": _flat(rows, 1), "ubg": _flat(rows, 2)}, time.process_time()
    found = float(solver(**given)["f"])
    status = "ok" if solver.stats()["success"] else "failed"
    return {"cost": found, "status": status, "setup": built - began, "solve": time.process_time() - built}


def _functions(spec: Any) -> tuple[ca.Function, ca.Function]:
    """(t, state, controls) -> one interval's end, cost, constraints and bounded states; and (state, controls) -> the
    terminal cost and constraints."""
    stated, h = spec.options, spec.horizon / spec.intervals / spec.steps
    t, x, u = ca.SX.sym("t"), ca.SX.sym("x", len(spec.start)), ca.SX.sym("u", len(stated["controls"]))
    chosen, p = (
        SimpleNamespace(**dict(zip(stated["controls"], ca.vertsplit(u), strict=True))),
        SimpleNamespace(**spec.params),
    )

    def named(state: ca.SX) -> SimpleNamespace:
        return SimpleNamespace(**dict(zip(spec.start, ca.vertsplit(state), strict=True)))

    def listed(name: str, *arguments: Any) -> ca.SX:
        return ca.vertcat(ca.SX(0, 1), *(stated[name](*arguments).values() if name in stated else ()))

    def slope(when: ca.SX, state: ca.SX) -> ca.SX:
        derivatives = spec.rhs(when, named(state), chosen, p)
        return ca.vertcat(*(derivatives[name] for name in spec.start))

    state, cost, path, bounded = x + ca.vertcat(*(getattr(chosen, name, 0) for name in spec.start)), 0, [], []
    for when in (t + k * h for k in range(spec.steps)):
        cost += h * stated["running_cost"](when, named(state), chosen, p) if "running_cost" in stated else 0
        path.append(listed("constraints", when, named(state), chosen, p))
        slopes = [slope(when, state)]
        for share in (0.5, 0.5, 1):
            slopes.append(slope(when + share * h, state + share * h * slopes[-1]))
        state = state + h / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])
        bounded += [getattr(named(state), name) for name in stated.get("bounds", ())]
    ending = spec.horizon, named(x)
    last = ca.vertcat(listed("constraints", *ending, chosen, p), listed("terminal_constraints", *ending, p))
    return (
        ca.Function(
            "interval", [t, x, u], [state, cost, ca.vertcat(*path), ca.vertcat(ca.SX(0, 1), *bounded)], {"cse": True}
        ),
        ca.Function("finish", [x, u], [stated["terminal_cost"](*ending, p) if "terminal_cost" in stated else 0, last]),
    )


def _bounds(spec: Any, interval: int) -> tuple[list[float], list[float]]:
    """After each step of an interval. Where a limit jumps, the tighter side holds."""
    times = (interval + np.arange(1, spec.steps + 1) / spec.steps) * spec.horizon / spec.intervals

    def side(limit: Any, when: float, sign: int) -> float:
        values = (
            limit(when + np.array([-1e-9, 1e-9])) if callable(limit) else [sign * np.inf if limit is None else limit]
        )
        return sign * float(np.min(sign * np.array(values)))

    pairs = [
        (side(low, when, -1), side(high, when, 1))
        for when in times
        for low, high in spec.options.get("bounds", {}).values()
    ]
    return [each[0] for each in pairs], [each[1] for each in pairs]


def _stacked(entries: list[Any]) -> ca.MX:
    return ca.vertcat(*(each[0] for each in entries))


def _flat(entries: list[Any], field: int) -> np.ndarray:
    return np.concatenate([np.broadcast_to(each[field], each[0].numel()) for each in entries])
