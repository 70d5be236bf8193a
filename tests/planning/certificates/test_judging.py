"""A trial's verdict against closed forms: at all times, in any units, and with no tolerance from elsewhere."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import odeplan as od

FILLING = od.System(lambda t, x, u, p: {"x": u.u}, states=["x"], inputs=["u"], step=0.5)
ORAL = od.System(
    lambda t, x, u, p: {"gut": -2 * x.gut, "C": 2 * x.gut - p.k * x.C}, states=["gut", "C"], params=["k"], step=0.125
)
NORMAL = np.random.default_rng(0).standard_normal(4000)


def fixed(system, controls, safe, **problem):
    """The plan of these constant controls, made for the scenario `safe`."""
    limits = {name: (value, value) for name, value in controls.items()}
    return od.plan(safe, od.Problem(system, **{"horizon": 2, "intervals": 1, "controls": limits} | problem))


def level(x, time=0.0):
    return od.Scenarios(state={"x": x}, time=time)


@pytest.mark.parametrize("spread", [1e-2, 1e-5])
def test_a_peak_between_the_nodes_counts(spread):
    def oral(k):
        return od.Scenarios(state={"gut": 0, "C": 0}, params={"k": k})

    def peak(k):
        return 10 * (k / 2) ** (k / (2 - k))

    k, limit = 0.7 + spread * NORMAL, peak(0.7 - 1.5 * spread)
    plan = fixed(ORAL, {"gut": 10}, oral(2.5), bounds={"C": (None, limit)})
    assert od.certify(plan, oral(k)).violations == pytest.approx((peak(k) > limit).sum(), abs=2)


def test_the_end_of_an_interval_counts_under_its_own_control(method):
    power = {"constraints": lambda t, x, u, p: {"power": u.u * x.x - 6}, "terminal_cost": lambda t, x, p: -x.x}
    plan = od.plan(
        level(1), od.Problem(FILLING, horizon=2, intervals=2, controls={"u": (0, 9)}, **power), method=method
    )
    np.testing.assert_allclose(plan.controls["u"], [2, (33**0.5 - 3) / 2], rtol=1e-5)
    assert od.certify(plan, level(1 + 1e-3 * NORMAL)).violations == pytest.approx((NORMAL > 0).sum(), abs=2)


def test_an_output_is_judged_just_before_a_known_input_falls():
    system = od.System(
        lambda t, x, u, p: {"x": u.u},
        states=["x"],
        inputs=["u", "load"],
        outputs=lambda t, x, u, p: {"stress": x.x * u.load},
        step=0.5,
    )
    known = {"inputs": {"load": od.Steps([0, 1], [1, 0])}, "bounds": {"stress": (None, 2)}}
    assert od.certify(fixed(system, {"u": 1}, level(0), **known), level(NORMAL)).violations == (NORMAL > 1).sum()


@pytest.mark.parametrize("window", [lambda t: (t > 0.3) & (t < 1.2), lambda t: (t >= 0.3) & (t <= 1.2)])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_constraint_that_switches_holds_up_to_both_edges_of_its_window(window, sign):
    """The level rises, so a ceiling binds as the window closes, and a floor as it opens."""
    inside = {"constraints": lambda t, x, u, p: {"in": np.where(window(t), sign * (x.x - 3), -1)}}
    problem = od.Problem(
        FILLING, horizon=2, intervals=1, controls={"u": (0, 20)}, terminal_cost=lambda t, x, p: -sign * x.x, **inside
    )
    plan = od.plan(level(0), problem)
    assert plan.controls["u"][0] == pytest.approx(3 / 1.2 if sign == 1 else 3 / 0.3)
    assert od.certify(plan, level(NORMAL)).violations == (sign * NORMAL > 0).sum()


@pytest.mark.parametrize("drift", [0, -1])
def test_a_noisy_path_is_judged_between_its_samples(drift):
    system = od.System(
        lambda t, x, u, p: {"x": u.u}, states=["x"], inputs=["u"], noise=lambda t, x, u, p: {"x": 1.0}, step=0.5
    )
    plan = fixed(system, {"u": drift}, level(-50), horizon=1, bounds={"x": (None, 1)})
    exact = stats.norm.sf(1 - drift) + np.exp(2 * drift) * stats.norm.sf(1 + drift)  # by the reflection principle
    certificate = od.certify(plan, level(np.zeros(40_000)), random_seed=1)
    assert certificate.violations / certificate.trials == pytest.approx(exact, rel=0.04)


@settings(max_examples=15)
@given(st.integers(-9, 9), st.sampled_from([0, 1e6]), st.integers(-6, 6), st.sampled_from([0, -3e4, 1e6]))
def test_the_count_is_the_same_in_any_unit_and_from_any_origin(power, offset, time_power, epoch):
    unit, tick = 10.0**power, 10.0**time_power
    system = od.System(lambda t, x, u, p: {"x": u.u}, states=["x"], inputs=["u"], step=0.5 * tick)
    limit = od.Steps(tick * (epoch + np.array([0, 0.7, 1.2])), [None, unit * (offset + 3), unit * 1e12])
    start = {"horizon": 2 * tick, "bounds": {"x": (None, limit)}}
    plan = fixed(system, {"u": unit / tick}, level(unit * offset, tick * epoch), **start)
    certificate = od.certify(plan, level(unit * (offset + NORMAL), tick * epoch))
    assert certificate.violations == (NORMAL + 1.2 > 3).sum()
    np.testing.assert_allclose(np.array(certificate.covers["x"]) / tick - epoch, [[0.7, 2]], atol=1e-6)


@pytest.mark.parametrize("first", [1e9, 1e15])
def test_a_large_start_does_not_loosen_a_small_limit(first, method):
    decay = od.System(lambda t, x, u, p: {"x": -p.k * u.u * x.x}, states=["x"], params=["k"], inputs=["u"], step=0.002)
    clear = {"running_cost": lambda t, x, u, p: u.u**2, "terminal_constraints": lambda t, x, p: {"clear": x.x - 50}}
    problem = od.Problem(decay, horizon=1, intervals=1, controls={"u": (0, 40)}, **clear)
    plan = od.plan(od.Scenarios(state={"x": first}, params={"k": 1}), problem, method=method)
    assert plan.controls["u"][0] == pytest.approx(np.log(first / 50), rel=1e-5)
    trials = od.Scenarios(state={"x": first}, params={"k": 1 + 0.05 * NORMAL})
    assert od.certify(plan, trials).violations == pytest.approx((NORMAL < 0).sum(), abs=3)


@pytest.mark.parametrize("floor", [0, 1])
def test_a_limit_that_nothing_unknown_touches_may_be_used_up(floor, method):
    system = od.System(
        lambda t, x, u, p: {"x": u.u, "fuel": -u.u - 0.1 * u.u**2}, states=["x", "fuel"], inputs=["u"], step=0.5
    )
    limits = {"bounds": {"fuel": (floor, None), "x": (None, 4)}, "terminal_cost": lambda t, x, p: -x.x}
    problem = od.Problem(system, horizon=2, intervals=2, controls={"u": (0, 9)}, **limits)
    plan = od.plan(od.Scenarios(state={"x": 0, "fuel": floor + 2.2}), problem, method=method)
    assert plan.controls["u"] == pytest.approx([1, 1], abs=1e-3)
    assert od.certify(plan, od.Scenarios(state={"x": NORMAL, "fuel": floor + 2.2})).violations == (NORMAL > 2).sum()
    assert od.certify(plan, od.Scenarios(state={"x": NORMAL, "fuel": floor + 2.199})).violations == len(NORMAL)


def test_a_start_on_the_limit_is_no_violation():
    plan = fixed(ORAL, {"gut": 1}, od.Scenarios(state={"gut": 0, "C": 0}, params={"k": 1}), bounds={"C": (0, None)})
    assert od.certify(plan, od.Scenarios(state={"gut": 0, "C": 0}, params={"k": np.exp(NORMAL / 4)})).violations == 0


def test_covers_lists_when_each_hard_constraint_is_judged(tmp_path):
    plan = fixed(
        FILLING,
        {"u": 0},
        level(0, time=10),
        bounds={"x": (od.Steps([10, 10.25, 11.5], [-9, -np.inf, -9]), od.Steps([0, 10.2, 10.75], [None, 9, None]))},
        constraints=lambda t, x, u, p: {"calm": u.u - 1, "gentle": u.u},
        terminal_constraints=lambda t, x, p: {"low": x.x - 9},
        soft={"gentle": 1},
    )
    certificate = od.certify(plan, level(NORMAL, time=10))
    assert certificate.covers == {"x": [(10, 10.75), (11.5, 12)], "calm": [(10, 12)], "low": [(12, 12)]}
    assert "x from t = 10 to t = 10.75 and from t = 11.5 to t = 12; calm from t = 10 to t = 12; low at" in str(
        certificate
    )
    assert certificate in {certificate}
    replace(plan, certificate=certificate).save(tmp_path / "plan.nc")
    assert od.Plan.load(tmp_path / "plan.nc").certificate == certificate
