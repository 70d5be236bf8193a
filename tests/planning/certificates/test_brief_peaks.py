"""Peaks that are over before any sample meets them: in a constraint's own formula, and in a stiff system's path."""

import warnings

import numpy as np
import pytest
from scipy import stats

import odeplan as od

NORMAL = np.random.default_rng(0).standard_normal(1000)
# A cart passes from s = 0 to 1 at the height x.
CART = od.System(lambda t, x, u, p: {"s": u.speed, "x": 0}, states=["s", "x"], inputs=["speed"], step=0.5)


def cart(x):
    return od.Scenarios(state={"s": 0, "x": x})


def passing(constraint, system=CART, safe=-5):
    limit = {"constraints": lambda t, x, u, p: {"clear": constraint(t, x)}}
    return od.plan(cart(safe), od.Problem(system, horizon=1, intervals=1, controls={"speed": (1, 1)}, **limit))


@pytest.mark.parametrize(
    "obstacle",
    [
        lambda s: np.exp(-(((s - 0.83) / 0.02) ** 2)),
        lambda s: 1 / (1 + ((s - 0.83) / 0.02) ** 2),
        lambda s: np.where((s > 0.83) & (s < 0.84), 1, 0),
        lambda s: (np.tanh((s - 0.82) / 1e-3) - np.tanh((s - 0.84) / 1e-3)) / 2,
        lambda s: np.interp(s, [0, 0.81, 0.82, 0.84, 0.85, 1], [0, 0, 1, 1, 0, 0]),
        lambda s: od.Steps([0, 0.83, 0.84], [0, 1, 0])(s),
        lambda s: np.sin(8 * np.pi * s) ** 2,
    ],
)
def test_an_obstacle_between_all_samples_counts_where_it_is_hit_and_only_there(obstacle):
    certificate = od.certify(passing(lambda t, x: x.x + 4 * obstacle(x.s) - 5), cart(NORMAL))
    assert certificate.violations == pytest.approx((NORMAL > 1).sum(), abs=1)


@pytest.mark.parametrize(
    "spike", [lambda s: 4 * np.exp(-(((s - 0.83) / 1e-7) ** 2)), lambda s: 1e-9 / (s - 0.83 + 1e-12)]
)
def test_a_spike_that_no_division_of_the_step_resolves_counts_with_a_warning(spike):
    with warnings.catch_warnings(action="ignore"):
        plan = passing(lambda t, x: x.x + spike(x.s) - 5)
    with pytest.warns(od.OdeplanWarning, match="too brief to sample"):
        certificate = od.certify(plan, cart(NORMAL))
    assert certificate.violations >= (NORMAL > 1).sum()


@pytest.mark.parametrize(
    "harmless",
    [
        lambda s: np.where(s > 0.3, 1, 0.9),
        lambda s: (s > 0.3) * 1.0 + (s <= 0.3) * 0.9,
        lambda s: od.Steps([0, 0.3, 0.6], [0.8, 1, 0.9])(s),
        lambda s: od.Ramps([0, 0.3, 0.6, 0.9], [0.8, 1, 1, 0.9])(s),
        lambda s: np.where(s > 0, (s + s**2) / (2 * s), 0),
        lambda s: np.sqrt(s),
        lambda s: np.fmax(np.sqrt(s - 0.3), 0) / 0.7**0.5,
        lambda s: np.nan_to_num(np.log(s - 0.3 + 0 * s) * 0, nan=0.0) + s,
        lambda s: s**2.5 * 2 / (1 + s**2.5),
        lambda s: 1 / (1 + np.exp(-5000 * (s - 0.3))),
        lambda s: np.where(s >= 0, s, 100),
        lambda s: 1 - np.abs(s - 0.5),
        lambda s: (s + 100) ** 2 - s**2 - 200 * s - 9999,
    ],
)
def test_kinks_guards_and_jumps_that_hide_nothing_cost_no_trial(harmless):
    certificate = od.certify(passing(lambda t, x: x.x + harmless(x.s) - 2), cart(NORMAL))
    assert certificate.violations == (NORMAL > 1).sum()


def test_a_plan_without_trials_warns_of_an_obstacle_that_its_own_scenarios_hit():
    with pytest.warns(od.OdeplanWarning, match="1 of its 3 scenarios break one for a moment"):
        passing(lambda t, x: x.x + 4 * np.exp(-(((x.s - 0.83) / 1e-3) ** 2)) - 5, safe=[0, 0.5, 2])


@pytest.mark.parametrize("width", [0.03, 1e-5])
def test_a_bump_at_a_known_time_is_planned_for(width):
    system = od.System(lambda t, x, u, p: {"x": u.u}, states=["x"], inputs=["u"], step=1)
    limit = {"constraints": lambda t, x, u, p: {"c": x.x - 10 + 6 * np.exp(-(((t - 0.8) / width) ** 2))}}
    problem = od.Problem(
        system, horizon=1, intervals=1, controls={"u": (0, 20)}, terminal_cost=lambda t, x, p: -x.x, **limit
    )
    assert od.plan(od.Scenarios(state={"x": 0}), problem).controls["u"][0] == pytest.approx(5, rel=1e-3)


def test_a_curved_limit_on_a_noisy_state_has_the_risk_of_the_straight_one():
    noisy = od.System(
        lambda t, x, u, p: {"s": u.speed, "x": 0},
        states=["s", "x"],
        inputs=["speed"],
        noise=lambda t, x, u, p: {"x": 1},
        step=0.25,
    )
    start = np.linspace(-1e-9, 1e-9, 20_000)
    certificate = od.certify(passing(lambda t, x: np.exp(x.x) - np.exp(1.5), noisy), cart(start), random_seed=1)
    assert certificate.violations / certificate.trials == pytest.approx(2 * stats.norm.sf(1.5), abs=0.008)


@pytest.mark.parametrize("rate", [30, 1e3, 1e6])
def test_a_stiff_transient_after_a_dose_counts(rate):
    """The blood level peaks at half of what is absorbed, at t = ln(2) / rate after each dose."""
    system = od.System(
        lambda t, x, u, p: {"gut": -2 * rate * x.gut, "C": rate * (2 * p.share * x.gut - x.C)},
        states=["gut", "C"],
        params=["share"],
        step=0.5,
        method="radau",
    )

    def patients(share):
        return od.Scenarios(state={"gut": 0, "C": 0}, params={"share": share})

    dosed = {"controls": {"gut": (10, 10)}, "dose_times": {"gut": [1]}, "bounds": {"C": (None, 5.5)}}
    with warnings.catch_warnings(record=True, action="always") as caught:
        plan = od.plan(patients(1.2), od.Problem(system, horizon=2, intervals=2, **dosed))
    assert any("between them" in str(each.message) for each in caught)
    assert od.certify(plan, patients(1 + NORMAL / 10)).violations == pytest.approx((NORMAL > 1).sum(), abs=1)
