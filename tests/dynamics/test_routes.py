"""Lags, shares, durations and dead times, against closed forms and SciPy."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import odeplan as od

RATE = 0.1


def body(route, params=("lag", "share", "duration"), **options):
    options = {"step": 0.5} | options
    return od.System(lambda t, x, u, p: {"a": -RATE * x.a}, states=["a"], params=params, routes={"a": route}, **options)


def left_of(times, amounts, lag, share, duration, t):
    """What is in the body at `t`."""
    since = np.maximum(np.asarray(t)[:, None] - np.asarray(times) - lag, 0)
    if not duration:
        return share * ((since > 1e-11) * np.exp(-RATE * since)) @ amounts
    flowed = np.minimum(since, duration)
    return share * (-np.expm1(-RATE * flowed) * np.exp(-RATE * (since - flowed)) / (RATE * duration)) @ amounts


def test_a_brief_infusion_after_an_unknown_lag_arrives_in_full():
    system = body(od.Route(lag="lag", duration=0.05), ["lag"])
    found = od.simulate(
        system, params={"lag": 0.31}, initial={"a": 0}, doses={"a": od.Doses([0], [100])}, start=0, times=[4]
    )
    assert found["a"].item() == pytest.approx(69.315686, rel=1e-7)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    times=st.lists(st.integers(-20, 50).map(lambda k: k / 10), min_size=1, max_size=5),
    lag=st.sampled_from([0, 0.1, 0.2, 0.37, 0.5, 2.0]),
    duration=st.sampled_from([0, 0.03, 0.3, 1.0]),
    named=st.booleans(),
)
def test_any_doses_arrive_as_the_closed_form_says(times, lag, duration, named):
    values, amounts, at = (
        {"lag": lag, "share": 0.7, "duration": duration},
        1.0 + np.arange(len(times)),
        np.arange(70) / 10,
    )
    times = np.array([each for each in times if each + lag >= 0] or [1.0])
    system = body(od.Route(**{name: name for name in values} if named else values))
    doses = {"a": od.Doses(times, amounts[: len(times)])}
    found = od.simulate(system, params=values, initial={"a": 0}, doses=doses, start=0, times=at)
    np.testing.assert_allclose(
        found["a"],
        left_of(times, doses["a"].amounts[np.argsort(np.argsort(times, kind="stable"))], *values.values(), at),
        rtol=1e-7,
        atol=1e-9,
    )


def test_each_scenario_has_its_own_lag():
    lags, doses = np.linspace(0, 3, 50), od.Doses([0, 0.001, 2], [5, 3, 1])
    found = od.simulate(
        body(od.Route(lag="lag"), ["lag"]),
        params={"lag": lags},
        initial={"a": 0},
        doses={"a": doses},
        start=0,
        times=[2.5],
    )
    expected = [left_of(doses.times, doses.amounts, lag, 1, 0, [2.5]) for lag in lags]
    np.testing.assert_allclose(found["a"], expected, rtol=1e-4)


SIGNALS = {
    "steps": od.Steps([-2, 0.2, 0.9, 1.0], [0.5, 2, 0, 1]),
    "ramps": od.Ramps([-2, 0, 1, 1, 2], [1, 0, 2, 0.5, 1]),
    "pulses": od.Pulses([-0.5, 0.8], [1, 2], 1.5),
}


def tank(lag, method, step):
    return od.System(
        lambda t, x, u, p: {"level": u.feed - x.level**2},
        states=["level"],
        params=["lag"],
        inputs=["feed"],
        outputs=lambda t, x, u, p: {"inflow": u.feed},
        routes={"feed": od.Route(lag=lag, share=0.8)},
        method=method,
        step=step,
    )


@pytest.mark.parametrize("lag", ["lag", 0.737])
@pytest.mark.parametrize(("method", "order"), [("rk4", 4), ("radau", 3)])
@pytest.mark.parametrize("signal", SIGNALS.values(), ids=SIGNALS)
def test_a_dead_time_keeps_the_order(signal, method, order, lag):
    level, marks = [1.0], np.unique(np.clip([0, *(signal.times + 0.737), 3], 0, 3))
    for span in pairwise(marks):
        inside = np.add(span, [1e-13, -1e-13])
        solution = solve_ivp(
            lambda t, x, inside=inside: 0.8 * signal(np.clip(t, *inside) - 0.737) - x**2,
            span,
            level,
            "DOP853",
            rtol=1e-13,
            atol=1e-14,
        )
        level = solution.y[:, -1]
    arguments = {
        "params": {"lag": 0.737},
        "initial": {"level": 1},
        "inputs": {"feed": signal},
        "start": 0,
        "times": [3],
    }
    found = [od.simulate(tank(lag, method, step), **arguments) for step in (0.05, 0.0125)]
    errors = [abs(each["level"].item() - level[0]) for each in found]
    assert errors[0] / errors[1] > 4 ** (order - 0.6)
    assert errors[1] < 1e-7
    assert found[0]["inflow"].item() == pytest.approx(0.8 * signal(3 - 0.737))


def test_impossible_routes_are_refused():
    with pytest.raises(od.ModelError, match="lag is -1, which is negative"):
        od.Route(lag=-1)
    with pytest.raises(od.ModelError, match=r"'tlag', which is no parameter. Did you mean 'lag'"):
        body(od.Route(lag="tlag"))
    with pytest.raises(od.ModelError, match="only a dose into a state can have"):
        od.System(lambda t, x, u, p: {"a": u.q}, states=["a"], inputs=["q"], routes={"q": od.Route(duration=1)})
    window = {"initial": {"level": 0}, "start": 0, "times": [1]}
    with pytest.raises(od.DataError, match=r"'lag' of routes.* is -0.2, which is negative"):
        od.simulate(tank("lag", "rk4", 0.1), params={"lag": [1, -0.2]}, inputs={"feed": 1}, **window)
    with pytest.raises(od.DataError, match="must be known from t = -2, but it is only known from t = -1"):
        od.simulate(tank("lag", "rk4", 0.1), params={"lag": 2}, inputs={"feed": od.Steps([-1], [1])}, **window)
    busy = od.Steps(np.linspace(-3, 1, 2000), np.arange(2000))
    with pytest.raises(od.ModelError, match=r"under way at once.*limit is 256"):
        od.simulate(tank("lag", "rk4", 0.1), params={"lag": 2}, inputs={"feed": busy}, **window)


def test_only_a_dose_that_arrived_before_the_start_is_warned_of():
    arguments = {"initial": {"a": 0}, "start": 0, "times": [1]}
    with pytest.warns(od.OdeplanWarning, match="at t = -2 lies before start"):
        found = od.simulate(body(od.Route(lag=1), []), doses={"a": od.Doses([-2, -0.5], [7, 1])}, **arguments)
    assert found["a"].item() == pytest.approx(np.exp(-0.05))
