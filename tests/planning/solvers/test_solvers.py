"""Plants and expressions that are hard on a solver, and the two solvers against each other."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import odeplan as od


def oscillator(t, x, u, p):
    return {"a": x.b - p.k * x.a + 0.5 * u.v, "b": -p.w * x.a - 0.5 * x.a**3 + u.u * (1 + 0.4 * np.sin(x.a))}


def random_case(seed):
    rng = np.random.default_rng(seed)
    spread = 1 + 0.1 * rng.standard_normal((4, rng.choice([1, 4])))
    params = {"k": rng.uniform(0, 1) * spread[0], "w": rng.uniform(0, 3) * spread[1], "target": rng.uniform(-2, 2)}
    params |= {"effort": rng.choice([0, 1e-3, 1]), "unit": 10.0 ** rng.choice([-6, 0, 6])}
    options = {
        "soft": {"a": params["unit"] * 10 ** rng.uniform(-1, 2)},
        "rate_limits": {"u": (-2, 2)},
        "rate_costs": {"u": 0.01 * params["unit"]},
    }
    problem = od.Problem(
        od.System(oscillator, states=["a", "b"], params=list(params), inputs=["u", "v"], step=0.05),
        horizon=2,
        intervals=int(rng.choice([5, 20, 40])),
        controls={"u": (-rng.uniform(1, 3), rng.uniform(1, 3)), "v": (-1, 1)},
        bounds={"a": (-rng.uniform(0.7, 1.5), rng.uniform(0.7, 1.5))},
        constraints=lambda t, x, u, p: {"energy": x.a**2 + x.b**2 - 1.5},
        running_cost=lambda t, x, u, p: p.unit * ((x.a - p.target) ** 2 + p.effort * (u.u**2 + u.v**2)),
        objective=["mean", "worst", ("cvar", 0.5)][seed % 3],
        **{name: value for name, value in options.items() if rng.random() < 0.3},
    )
    return od.Scenarios(
        params=params, state=dict(zip("ab", rng.uniform(-0.5, 0.5, (2, 1)) * spread[2:], strict=True))
    ), problem


@pytest.mark.parametrize("seed", range(9))
def test_the_solvers_agree_on_random_problems(seed):
    first, second = (od.plan(*random_case(seed), method=method).cost for method in ("sqp", "ipopt"))
    assert first == pytest.approx(second, rel=2e-4)


@pytest.fixture(scope="module")
def glucose(shared):
    def bergman(t, x, u, p):
        return {"G": -x.X * x.G + u.meal, "X": -p.p2 * x.X + p.p3 * (x.I - 7), "I": -p.n * (x.I - 7) + u.insulin}

    table = pd.read_csv(shared / "reference" / "scenarios.csv")

    def case(count, intervals, step=0.5, **params):
        problem = od.Problem(
            od.System(bergman, states=["G", "X", "I"], params=["p2", "p3", "n"], inputs=["insulin", "meal"], step=step),
            horizon=360,
            intervals=intervals,
            controls={"insulin": (0, 20)},
            inputs={"meal": od.Pulses([-600, -300, 60], [60, 90, 80], rate=0.05)},
            bounds={"G": (70, 180)},
            running_cost=lambda t, x, u, p: (x.G - 80) ** 2 + 1e-3 * u.insulin**2,
            terminal_cost=lambda t, x, p: 10 * (x.G - 80) ** 2,
        )
        rows = table[:count].assign(**params)
        return od.Scenarios(params=rows[["p2", "p3", "n"]], state=rows[["G", "X", "I"]]), problem

    return case


def test_the_reference_optimum(glucose):
    plan = od.plan(*glucose(100, 720))
    assert (plan.cost, plan.method) == (pytest.approx(71_871.2, rel=1e-5), "sqp")


def test_the_solvers_agree_on_glucose(glucose):
    first, second = (od.plan(*glucose(3, 90, step=2), method=method).cost for method in ("sqp", "ipopt"))
    assert first == pytest.approx(second, rel=1e-6)


def test_long_control_intervals_keep_the_integration_step(glucose):
    plan = od.plan(*glucose(10, 36, n=0.35))
    assert np.diff(plan.paths["time"]).max() == pytest.approx(0.5)
    assert plan.paths["G"].min() >= 70 - 1e-4


def test_the_plan_does_not_depend_on_the_cores(glucose):
    one, two = (od.plan(*glucose(100, 180), cores=cores) for cores in (1, 2))
    np.testing.assert_array_equal(one.controls["insulin"], two.controls["insulin"])


def pendulum(horizon):
    system = od.System(
        lambda t, x, u, p: {"angle": x.rate, "rate": 10 * np.sin(x.angle) - 0.3 * x.rate + u.torque},
        states=["angle", "rate"],
        inputs=["torque"],
        step=0.04,
    )
    return od.Scenarios(state={"angle": 0.1, "rate": 0}), od.Problem(
        system,
        horizon=horizon,
        intervals=25 * horizon,
        controls={"torque": (-6, 6)},
        bounds={"angle": (-0.5, 0.5)},
        running_cost=lambda t, x, u, p: x.angle**2 + 0.1 * x.rate**2 + 0.01 * u.torque**2,
        terminal_cost=lambda t, x, p: x.angle**2,
    )


@pytest.mark.parametrize("solver", ["auto", "ipopt"])
@pytest.mark.parametrize("horizon", [3, 6])
def test_an_inverted_pendulum_is_balanced(solver, horizon):
    with pytest.warns(od.OdeplanWarning) as caught:
        plan = od.plan(*pendulum(horizon), method=solver)
    assert any("unstable" in str(each.message) for each in caught)
    # It has settled after two seconds, where the SQP alone is sound.
    assert plan.cost == pytest.approx(od.plan(*pendulum(2), method="sqp").cost, rel=1e-3)


def test_a_plant_too_unstable_for_any_open_loop_plan_never_gives_a_poor_one_silently(steer, at):
    problem = steer(horizon=60, intervals=60, terminal_cost=None, running_cost=lambda t, x, u, p: x.x**2 + u.u**2)
    with pytest.warns(od.OdeplanWarning) as caught:
        od.plan(at(1, k=-1), problem)
    assert any("unstable" in str(each.message) for each in caught)


@pytest.mark.parametrize("solver", ["auto", "sqp", "ipopt"])
def test_a_square_root_at_zero_gives_a_plan_or_names_the_expression(solver, steer, at, recwarn):
    system = od.System(
        lambda t, x, u, p: {"x": u.u - np.sqrt(x.x)}, states=["x"], params=["k"], inputs=["u"], step=0.01
    )
    problem = steer(
        system=system, controls={"u": (0, 2)}, terminal_cost=None, running_cost=lambda t, x, u, p: (x.x - 1) ** 2
    )
    plan = od.plan(at(), problem, method=solver)
    assert plan.controls["u"][0] == pytest.approx(2, abs=1e-4)
    assert plan.paths["x"][0, -1] == pytest.approx(1, abs=0.02)
    assert not recwarn.list


def test_a_cost_that_is_never_finite_is_named(method, steer, at):
    with pytest.raises(od.SolverError, match=r"running_cost.*log"):
        od.plan(at(-10), steer(running_cost=lambda t, x, u, p: np.log(x.x)), method=method)


def test_a_cost_that_is_finite_only_in_part(method, steer, at):
    plan = od.plan(at(1), steer(terminal_cost=lambda t, x, p: 20 * x.x - np.log(x.x)), method=method)
    assert plan.cost == pytest.approx(1 + np.log(20))


def test_a_stall_at_a_kink_that_cannot_be_rounded_warns(steer, at):
    problem = steer(
        terminal_cost=lambda t, x, p: 5 * ca.if_else(x.x > 1, x.x - 1, 1 - x.x),
        running_cost=lambda t, x, u, p: (1 + t) * u.u**2,
    )
    with pytest.warns(od.OdeplanWarning, match="may not be the cheapest.*kink"):
        od.plan(at(), problem)


def test_a_coarse_step_warns(method, steer, at):
    with pytest.warns(od.OdeplanWarning, match=r"step=0.1 is too coarse.*Use step="):
        od.plan(at(1, k=30), steer(), method=method)


def test_warm_starts_from_another_time_and_grid(method, steer, at):
    costs = {"running_cost": lambda t, x, u, p: u.u**2, "terminal_cost": lambda t, x, p: (x.x**2 - 4) ** 2}
    for sign in (1, -1):
        first = od.plan(at(), steer(**costs), method=method, start_from={"u": sign})
        later = od.plan(at(time=0.35), steer(intervals=7, **costs), method=method, start_from=first)
        np.testing.assert_allclose(later.controls["u"], sign * np.sqrt(3.5), rtol=1e-4)


def test_growth_that_saturates_is_no_reason_for_multiple_shooting(steer, at):
    system = od.System(
        lambda t, x, u, p: {"x": (p.k - u.u) * x.x * (1 - x.x)}, states=["x"], params=["k"], inputs=["u"], step=0.01
    )
    with pytest.raises(od.InfeasibleError) as caught:
        od.plan(at(0.01, k=15), steer(system=system, controls={"u": (0, 1)}, bounds={"x": (None, 0.5)}))
    assert caught.value.plan.method == "sqp"
