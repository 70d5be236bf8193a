"""Optima that lie on kinks, against the same programs with each kink lifted into two inequalities."""

import casadi as ca
import numpy as np
import pytest

import odeplan as od

SYSTEM = od.System(lambda t, x, u, p: {"x": u.u - p.k * x.x}, states=["x"], params=["k"], inputs=["u"], step=0.1)
FORMS = {"abs": abs, "max": lambda d: np.fmax(d, -d), "min": lambda d: -np.fmin(d, -d)}


def lifted(rates, intervals):
    program = ca.Opti()
    u, cost = program.variable(intervals), 0
    for k in rates:
        decay, path, gaps = np.polyval([1 / 24, 1 / 6, 1 / 2, 1, 1], -0.1 * k), [0], program.variable(40)
        for node in range(39):
            path.append(decay * path[-1] + (1 - decay) / k * u[node * intervals // 40])
        program.subject_to([gaps >= ca.vertcat(*path) - 1, gaps >= 1 - ca.vertcat(*path)])
        cost += 0.1 * ca.sum1(gaps) / len(rates)
    program.subject_to(program.bounded(-3, u, 3))
    program.minimize(cost + 0.04 / intervals * ca.sumsqr(u))
    program.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes"})
    return program.solve().value(program.f)


@pytest.mark.parametrize(("form", "count", "intervals"), [("abs", 1, 10), ("max", 5, 40), ("min", 12, 10)])
def test_tracking_by_the_size_of_the_error(form, count, intervals):
    rates = np.linspace(0.9, 1.1, count)
    problem = od.Problem(
        SYSTEM,
        horizon=4,
        intervals=intervals,
        controls={"u": (-3, 3)},
        running_cost=lambda t, x, u, p: FORMS[form](x.x - 1) + 0.01 * u.u**2,
    )
    plan = od.plan(od.Scenarios(params={"k": rates}, state={"x": 0}), problem)
    assert plan.cost == pytest.approx(lifted(rates, intervals), rel=1e-4)


def test_a_kink_in_the_dynamics_with_a_constraint_behind_it():
    """Feed beyond 1 is worth a fifth, so the cheapest way to 1.2 is 1 throughout and the rest when it is cheapest."""
    system = od.System(lambda t, x, u, p: {"x": np.fmin(u.u, 0.8 + 0.2 * u.u)}, states=["x"], inputs=["u"], step=0.1)
    problem = od.Problem(
        system,
        horizon=1,
        intervals=10,
        controls={"u": (0, 20)},
        running_cost=lambda t, x, u, p: (1 + t) * u.u,
        terminal_constraints=lambda t, x, p: {"short": 1.2 - x.x},
    )
    plan = od.plan(od.Scenarios(state={"x": 0}), problem)
    assert plan.cost == pytest.approx(1.45 + 1, rel=1e-4)
    assert plan.paths["x"][0, -1] >= 1.2 - 2e-6
