"""Constraints of every kind are kept, or else the error says where they are broken."""

import numpy as np
import pytest

import odeplan as od


def test_a_bound_that_binds_only_at_the_last_node(method, steer, at):
    plan = od.plan(at([0, 0.5]), steer(intervals=1, bounds={"x": (None, 1)}), method=method)
    assert plan.controls["u"] == pytest.approx([0.5], abs=1e-6)


def test_a_heater_rides_its_limit(method, steer, at):
    problem = steer(horizon=20, intervals=200, bounds={"x": (None, 1)}, running_cost=lambda t, x, u, p: (x.x - 2) ** 2)
    plan = od.plan(at(k=[0.5, 0.7, 1.0]), problem, method=method)
    np.testing.assert_allclose(plan.controls["u"][3:], 0.5, atol=2e-3)
    assert plan.paths["x"].max() <= 1 + 1e-6


def test_constraints_on_an_output_and_on_a_control(method, steer, at):
    system = od.System(
        lambda t, x, u, p: {"x": u.u},
        states=["x"],
        params=["k"],
        inputs=["u"],
        outputs=lambda t, x, u, p: {"load": x.x + u.u},
        step=0.1,
    )
    problem = steer(system=system, bounds={"load": (None, 3)}, constraints=lambda t, x, u, p: {"power": u.u**2 - 4})
    x = 0.0
    for _ in range(9):
        x += 0.1 * min(2, (3 - x) / 1.1)
    plan = od.plan(at(), problem, method=method)
    x += 0.1 * min(2, (3 - x) / 1.1)
    assert -plan.cost == pytest.approx(x, rel=2e-2)
    assert plan.controls["u"].max() == pytest.approx(2)
    assert (plan.paths["x"][0, :-1] + 1.075 * plan.controls["u"]).max() <= 3.001


def test_limits_that_vary_in_time(method, steer, at):
    limits = {"u": (0, od.Steps([10, 10.5], [5, 1]))}
    plan = od.plan(at(time=10), steer(controls=limits, bounds={"x": (None, od.Ramps([10, 11], [0, 2]))}), method=method)
    assert plan.cost == pytest.approx(-1.5)


def test_a_bound_holds_up_to_the_moment_it_is_lifted(method, steer, at):
    plan = od.plan(at(), steer(bounds={"x": (None, od.Steps([0, 0.5], [1, 9]))}), method=method)
    assert plan.paths["x"].sel(time=0.5).item() <= 1.0 + 1e-4


@pytest.mark.parametrize(("weight", "end"), [(100, 1), (2.01, 1), (1, 1.5)])
def test_a_soft_constraint_is_exact_above_its_multiplier(method, steer, at, weight, end):
    problem = steer(
        intervals=1, terminal_cost=lambda t, x, p: (x.x - 2) ** 2, bounds={"x": (None, 1)}, soft={"x": weight}
    )
    plan = od.plan(at(), problem, method=method)
    assert plan.cost == pytest.approx((end - 2) ** 2 + weight * (end - 1), rel=1e-5)
    assert plan.safe
    assert [each.excess for each in plan.violations.values()] == pytest.approx([0.5] if end > 1 else [], abs=1e-4)


def test_a_break_between_nodes_is_repaired(method):
    system = od.System(lambda t, x, u, p: {"y": x.v, "v": u.u}, states=["y", "v"], inputs=["u"], step=1)
    problem = od.Problem(
        system,
        horizon=1,
        intervals=1,
        controls={"u": (-20, 0)},
        bounds={"y": (None, 0.5)},
        terminal_cost=lambda t, x, p: -x.y,
    )
    plan = od.plan(od.Scenarios(state={"y": 0, "v": 2}), problem, method=method)
    # The parabola peaks at 2 / |u|. The nodes alone would allow u = -3.
    assert -5 < plan.controls["u"][0] <= -3.99


def test_a_break_between_nodes_that_no_input_prevents_warns(method):
    system = od.System(lambda t, x, u, p: {"y": x.v, "v": u.u}, states=["y", "v"], inputs=["u"], step=1)
    problem = od.Problem(
        system,
        horizon=1,
        intervals=1,
        controls={"u": (-3.2, 0)},
        bounds={"y": (None, 0.5)},
        terminal_cost=lambda t, x, p: -x.y,
    )
    with pytest.warns(od.OdeplanWarning, match="between them breaks it"):
        od.plan(od.Scenarios(state={"y": 0, "v": 2}), problem, method=method)


@pytest.mark.parametrize("solver", ["auto", "sqp", "ipopt"])
def test_an_infeasible_problem_names_constraint_time_and_scenarios(solver, steer, at):
    problem = steer(controls={"u": (1, 2)}, bounds={"x": (None, 1.5)})
    with pytest.raises(od.InfeasibleError, match=r"found that keeps x <= 1.5: 1 of 2 scenarios.*soft=") as caught:
        od.plan(at([0, 1], time=3), problem, method=solver)
    error = caught.value
    assert (error.constraint, error.time, error.plan.safe) == ("x", 4, False)
    np.testing.assert_allclose(error.plan.controls["u"], 1, atol=1e-2)
    assert error.plan.violations["x"].scenarios == (1,)
    assert "UNSAFE" in str(error.plan)


def test_a_start_outside_the_bounds_is_left_at_once(method, steer, at):
    with pytest.raises(od.InfeasibleError, match="already starts at 2") as caught:
        od.plan(at(2), steer(bounds={"x": (None, 1)}), method=method)
    assert caught.value.time == 0
    assert caught.value.plan.paths["x"][0, 3:].max() < 1.05


def test_a_start_on_the_bound_is_feasible(method, steer, at):
    assert od.plan(at(1 + 1e-8), steer(bounds={"x": (None, 1)}), method=method).cost == pytest.approx(-1)


def test_scenarios_too_far_apart_share_the_excess(method, steer, at):
    problem = steer(controls={"u": (-9, 9)}, terminal_constraints=lambda t, x, p: {"near": x.x**2 - 1})
    with pytest.raises(od.InfeasibleError) as caught:
        od.plan(at([0, 4]), problem, method=method)
    assert (caught.value.constraint, caught.value.time) == ("near", 1)
    assert caught.value.plan.violations["near"].excess == pytest.approx(3, rel=2e-2)


@pytest.mark.parametrize("intervals", [1, 4])
def test_a_dose_costs_the_same_on_any_grid(intervals):
    """The slope of (x - 3)² at the end matches a price of 0.5 at x = 2.75."""
    system = od.System(lambda t, x, u, p: {"x": 0}, states=["x"], step=1)
    task = {"controls": {"x": (0, 5)}, "terminal_cost": lambda t, x, p: (x.x - 3) ** 2, "dose_costs": {"x": 0.5}}
    plan = od.plan(od.Scenarios(state={"x": 0}), od.Problem(system, horizon=4, intervals=intervals, **task))
    assert (plan.controls["x"].sum(), plan.cost) == pytest.approx((2.75, 0.25**2 + 0.5 * 2.75), rel=1e-4)


def test_noise_that_grows_with_a_state_does_not_tighten_a_plan_beyond_its_scenarios():
    system = od.System(
        lambda t, x, u, p: {"x": u.u - x.x},
        states=["x"],
        inputs=["u"],
        noise=lambda t, x, u, p: {"x": x.x / 2},
        step=0.25,
    )
    task = {"controls": {"u": (0, 9)}, "bounds": {"x": (1, None)}, "running_cost": lambda t, x, u, p: u.u**2}
    draws = od.Scenarios(state={"x": np.full(20, 3.0)})
    plan = od.plan(draws, od.Problem(system, horizon=3, intervals=3, **task), random_seed=0)
    assert 1 <= plan.paths["x"].min() < 1.25
