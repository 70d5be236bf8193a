"""Both solvers against optima that are known in closed form or from SciPy."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import linprog, minimize_scalar

import odeplan as od


def square(t, x, p):
    return x.x**2


def energy(t, x, u, p):
    return u.u**2


@pytest.mark.parametrize(("state_unit", "control_unit", "cost_unit"), [(1, 1, 1), (1e6, 1e-4, 1e-9), (1e-6, 1e5, 1e9)])
def test_lqr_with_open_limits_in_any_units(method, state_unit, control_unit, cost_unit):
    system = od.System(
        lambda t, x, u, p: {"y": x.v, "v": u.u * p.state / p.control},
        states=["y", "v"],
        params=["state", "control", "cost"],
        inputs=["u"],
        step=0.25,
    )
    problem = od.Problem(
        system,
        horizon=5,
        intervals=20,
        controls={"u": (None, None)},
        running_cost=lambda t, x, u, p: p.cost * ((x.y / p.state) ** 2 + 0.1 * (u.u / p.control) ** 2),
        terminal_cost=lambda t, x, p: p.cost * (x.y**2 + x.v**2) / p.state**2,
    )
    units = {"state": state_unit, "control": control_unit, "cost": cost_unit}
    plan = od.plan(od.Scenarios(state={"y": state_unit, "v": 0}, params=units), problem, method=method)
    h = 0.25
    a, b, riccati = np.array([[1, h], [0, 1]]), np.array([[h**2 / 2], [h]]), np.eye(2)
    for _ in range(20):
        gain = b.T @ riccati @ a / (0.1 * h + b.T @ riccati @ b)
        riccati = np.diag([h, 0]) + a.T @ riccati @ (a - b @ gain)
    assert plan.cost / cost_unit == pytest.approx(riccati[0, 0], rel=1e-6)
    assert plan.controls["u"][0] / control_unit == pytest.approx(-gain[0, 0], rel=1e-3)


def test_linear_cost_against_a_linear_program(method, steer, at):
    problem = steer(controls={"u": (0, 5)}, bounds={"x": (None, 1)}, running_cost=lambda t, x, u, p: 0.2 * u.u - x.x)
    decay = np.exp(-0.1)
    lags = np.subtract.outer(np.arange(11), np.arange(10)) - 1
    response = np.where(lags >= 0, (1 - decay) * decay**lags, 0)
    best = linprog(0.02 - 0.1 * response[:-1].sum(axis=0) - response[-1], response, np.ones(11), bounds=(0, 5))
    assert od.plan(at(k=1), problem, method=method).cost == pytest.approx(best.fun, rel=1e-5)


def test_no_cost_at_all_finds_a_safe_plan(method, steer, at):
    plan = od.plan(at(), steer(terminal_cost=None, bounds={"x": (od.Steps([0, 1], [-9, 4.9]), None)}), method=method)
    assert plan.cost == 0
    assert plan.controls["u"].mean() >= 4.9 - 1e-5


def test_a_start_at_a_saddle_is_left(method, steer, at):
    problem = steer(terminal_cost=lambda t, x, p: (x.x**2 - 1) ** 2)
    plan = od.plan(at(), problem, method=method, start_from={"u": 0})
    assert plan.cost == pytest.approx(0, abs=1e-7)


def test_an_infeasible_linearisation_of_a_feasible_problem(method, steer, at):
    problem = steer(terminal_cost=None, running_cost=energy, terminal_constraints=lambda t, x, p: {"far": 9 - x.x**2})
    plan = od.plan(at(0.01), problem, method=method, start_from={"u": 0})
    assert plan.cost in (pytest.approx(2.99**2, rel=1e-5), pytest.approx(3.01**2, rel=1e-5))  # the two local optima


def test_a_constraint_that_is_flat_at_the_start(method, steer, at):
    problem = steer(terminal_cost=None, running_cost=energy, terminal_constraints=lambda t, x, p: {"far": 9 - x.x**2})
    assert od.plan(at(), problem, method=method, start_from={"u": 0}).cost == pytest.approx(9, rel=1e-5)


@pytest.mark.parametrize(
    ("objective", "cost"), [("mean", 5 / 3), ("worst", 4), (("cvar", 0.5), 3), (("cvar", 0), 5 / 3)]
)
def test_the_cost_of_scenarios_that_cannot_be_steered(method, steer, at, objective, cost):
    problem = steer(controls={"u": (0, 0)}, terminal_cost=square, objective=objective)
    assert od.plan(at([-1, 0, 2]), problem, method=method).cost == pytest.approx(cost)


@pytest.mark.parametrize(("objective", "worst"), [("mean", 40), ("worst", 1), (("cvar", 0.9), 4)])
def test_objectives_against_a_scalar_search(method, steer, at, objective, worst):
    starts = np.random.default_rng(1).exponential(size=40)
    plan = od.plan(at(starts), steer(running_cost=energy, terminal_cost=square, objective=objective), method=method)
    best = minimize_scalar(lambda u: u**2 + np.sort((starts + u) ** 2)[-worst:].mean(), tol=1e-12)
    assert plan.cost == pytest.approx(best.fun, rel=1e-6)


def test_a_grid_of_unequal_intervals(method, steer, at):
    problem = steer(intervals=None, grid=[0, 0.03, 0.55, 1], running_cost=energy, terminal_cost=square)
    plan = od.plan(at(2, time=7), problem, method=method)
    np.testing.assert_allclose(plan.times, [7, 7.03, 7.55, 8])
    np.testing.assert_allclose(plan.controls["u"], -1, atol=1e-4)
    assert plan.cost == pytest.approx(2)


def test_time_is_absolute(method):
    system = od.System(lambda t, x, u, p: {"x": t + u.u}, states=["x"], inputs=["u"], step=0.5)
    problem = od.Problem(system, horizon=2, intervals=2, controls={"u": (0, 1)}, terminal_cost=lambda t, x, p: x.x + t)
    plan = od.plan(od.Scenarios(state={"x": 0}, time=100), problem, method=method)
    assert plan.paths["x"][0, -1] == pytest.approx(202)
    assert plan.cost == pytest.approx(304)


def test_a_stiff_system(method, steer, at):
    system = od.System(
        lambda t, x, u, p: {"x": p.k * (u.u - x.x**3)},
        states=["x"],
        params=["k"],
        inputs=["u"],
        step=0.1,
        method="radau",
    )
    problem = steer(
        system=system, controls={"u": (0.9, 5)}, bounds={"x": (None, 1.05)}, running_cost=energy, intervals=1
    )
    plan = od.plan(at(1, k=[1e3, 1e4]), problem, method=method)
    assert plan.cost == pytest.approx(0.81 - 0.9 ** (1 / 3), rel=1e-6)


def test_doses_at_given_times(method, leak, at):
    problem = od.Problem(
        leak,
        horizon=2,
        intervals=1,
        controls={"x": (0, 10)},
        inputs={"u": 0},
        dose_times={"x": [0.25, 1.5]},
        bounds={"x": (None, 3)},
        terminal_cost=lambda t, x, p: -x.x,
        running_cost=lambda t, x, u, p: -x.x,
    )
    plan = od.plan(at(k=1), problem, method=method)
    np.testing.assert_allclose(plan.times, [0, 0.25, 1.5, 2])
    np.testing.assert_allclose(plan.controls["x"], [0, 3, 3 * (1 - np.exp(-1.25))], atol=1e-5)


def test_known_doses_count(method, steer, at):
    plan = od.plan(at(), steer(doses={"x": od.Doses([0.95], [2])}, bounds={"x": (None, 1)}), method=method)
    assert plan.cost == pytest.approx(-1)
    assert plan.controls["u"].mean() == pytest.approx(-1, abs=1e-5)


def test_rate_limits_count_from_the_previous_value(method, steer, at):
    plan = od.plan(at(), steer(rate_limits={"u": (-10, 10)}, previous={"u": -2}), method=method)
    np.testing.assert_allclose(plan.controls["u"], np.minimum(np.arange(-1, 9), 5), atol=1e-5)


def test_rate_costs_against_a_linear_solve(method, steer, at):
    plan = od.plan(at(), steer(rate_costs={"u": 0.5}, previous={"u": 0}), method=method)
    changes = np.eye(10) - np.eye(10, k=-1)
    best = np.linalg.solve(2 * 0.5 / 0.1 * changes.T @ changes, np.full(10, 0.1))
    np.testing.assert_allclose(plan.controls["u"], best, atol=1e-5)
    assert plan.cost == pytest.approx(-0.05 * best.sum())


def test_a_chain_of_ten_tanks_with_two_pumps(method):
    names = [f"h{k}" for k in range(10)]

    def chain(t, x, u, p):
        levels = [getattr(x, name) for name in names]
        inflows = [u.first, *levels[:-1]]
        inflows[5] += u.middle
        return {name: inflow - level for name, inflow, level in zip(names, inflows, levels, strict=True)}

    problem = od.Problem(
        od.System(chain, states=names, inputs=["first", "middle"], step=0.125),
        horizon=10,
        intervals=10,
        controls={"first": (0, 2), "middle": (0, 1)},
        terminal_constraints=lambda t, x, p: {"full": 1.5 - x.h9},
        running_cost=lambda t, x, u, p: u.first + 3 * u.middle,
    )
    plan = od.plan(od.Scenarios(state=dict.fromkeys(names, 0)), problem, method=method)
    generator = np.zeros((12, 12))
    generator[:10, :10], generator[[0, 5], [10, 11]] = np.eye(10, k=-1) - np.eye(10), 1
    step = expm(generator)
    effects = [(np.linalg.matrix_power(step[:10, :10], 9 - k) @ step[:10, 10:])[9] for k in range(10)]
    best = linprog([1, 3] * 10, -np.ravel(effects)[None], [-1.5], bounds=[(0, 2), (0, 1)] * 10)
    assert plan.cost == pytest.approx(best.fun, rel=1e-4)
