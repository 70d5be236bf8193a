import pickle
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import odeplan as od


def leaky(step=0.5, method="rk4"):
    return od.System(
        lambda t, x, u, p: {"x": u.u - p.k * x.x}, states=["x"], params=["k"], inputs=["u"], step=step, method=method
    )


def run(system=None, *, k=0.1, x=1.0, u=0.0, start=0, times=(1,), **more):
    return od.simulate(
        system or leaky(), params={"k": k}, initial={"x": x}, inputs={"u": u}, start=start, times=times, **more
    ).x.values


@pytest.mark.parametrize("times", [[0, 1, 1, 2], [2, 0.3, 1], [0], []])
def test_times_may_repeat_be_unsorted_or_be_absent(times):
    np.testing.assert_allclose(run(times=times), np.exp(-0.1 * np.array(times)), rtol=1e-7)


@given(st.floats(0.01, 1.9), st.floats(1e-6, 1))
def test_a_pulse_between_nodes_counts_in_full(begin, length):
    pulse = od.Steps([0, begin, begin + length], [0, 10, 0])
    assert run(k=0, x=0, u=pulse, times=[3]) == pytest.approx(10 * length, abs=1e-12)


def test_ramps_and_pulses_have_their_integrals():
    assert run(k=0, x=0, u=od.Ramps([0, 1.3, 1.3, 2], [0, 2, 1, 1]), times=[3]) == pytest.approx(1.3 + 1.7)
    meals = od.Pulses([-1, 0.7], [2, 3], rate=0.2)
    absorbed = 2 * (np.exp(-0.2) - np.exp(-0.8)) + 3 * (1 - np.exp(-0.2 * 2.3))
    assert run(k=0, x=0, u=meals, times=[3]) == pytest.approx(absorbed)


def test_a_dose_counts_once_and_only_after_its_time():
    doses = {"x": od.Doses([10], [1])}
    assert run(x=0, doses=doses, times=[10, 15]) == pytest.approx([0, 0.606531], abs=1e-6)
    assert run(x=0, doses=doses, start=10, times=[15]) == pytest.approx(0.606531, abs=1e-6)


def test_time_is_absolute_and_outputs_follow_each_scenario():
    system = od.System(lambda t, x, u, p: {"x": t}, states=["x"], outputs=lambda t, x, u, p: {"y": x.x - t}, step=0.5)
    paths = od.simulate(system, initial={"x": [0, 1, 2]}, start=100, times=[102])
    assert paths.y.dims == ("scenario", "time")
    np.testing.assert_allclose([paths.x[:, 0], paths.y[:, 0]], [[202, 203, 204], [100, 101, 102]])


@pytest.mark.parametrize(("method", "order"), [("rk4", 4), ("radau", 3)])
def test_order_of_convergence_with_kinks_jumps_and_doses(method, order):
    def dynamics(t, x, u, p):
        return {"x": np.cos(t) + u.u - x.x**2}

    ramp, exact = od.Ramps([0, 0.7, 1.3, 1.3], [0, 1, 0.4, 2]), 1.0
    pieces = [(0, 0.7, lambda t: t / 0.7, 0.5), (0.7, 1.3, lambda t: 1.7 - t, 0), (1.3, 2, lambda t: 2, 0)]
    for begin, end, u, dose in pieces:
        solution = solve_ivp(lambda t, x, u=u: np.cos(t) + u(t) - x**2, (begin, end), [exact], rtol=1e-13, atol=1e-14)
        exact = solution.y[0, -1] + dose
    errors = []
    for step in (0.025, 0.0125):
        system = od.System(dynamics, states=["x"], inputs=["u"], step=step, method=method)
        doses = {"x": od.Doses([0.7], [0.5])}
        path = od.simulate(system, initial={"x": 1}, inputs={"u": ramp}, doses=doses, start=0, times=[2])
        errors.append(abs(path.x.item() - exact))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.2)


def test_radau_solves_robertsons_stiff_reactions():
    def rates(a, b, c):
        return [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2]

    def dynamics(t, x, u, p):
        return dict(zip("abc", rates(x.a, x.b, x.c), strict=True))

    times = [0.4, 4, 40, 400]
    system = od.System(dynamics, states=["a", "b", "c"], step=0.1, method="radau")
    found = od.simulate(system, initial={"a": 1, "b": 0, "c": 0}, start=0, times=times).to_dataarray().values
    exact = solve_ivp(lambda t, x: rates(*x), (0, 400), [1, 0, 0], "LSODA", times, rtol=1e-11, atol=1e-15).y
    print(f"Robertson: largest relative error {np.abs(found / exact - 1).max():.2g}")
    np.testing.assert_allclose(found, exact, rtol=1e-4)


@pytest.mark.parametrize("times", [[1], [0.1, 0.2, 1], [100]])
def test_a_coarse_step_warns_with_one_that_does(times):
    with pytest.warns(od.OdeplanWarning, match="step=0.1 is too coarse") as caught:
        run(leaky(0.1), k=30, times=times)
    step = float(re.search(r"Use step=([\d.]+\d)", str(caught[0].message))[1])
    assert run(leaky(step), k=30, times=times) == pytest.approx(np.exp(-30 * np.array(times)), abs=5e-3)


def test_a_state_measured_only_where_it_crosses_zero_is_no_false_alarm():
    system = od.System(lambda t, x, u, p: {"x": x.v, "v": -x.x}, states=["x", "v"], step=0.05)
    path = od.simulate(system, initial={"x": 0, "v": 1}, start=0, times=[np.pi, 2 * np.pi])
    np.testing.assert_allclose([path.x, path.v], [[0, 0], [-1, 1]], atol=1e-6)


def test_a_blow_up_is_blamed_on_the_model_and_not_on_the_step():
    system = od.System(lambda t, x, u, p: {"x": p.k * x.x**2}, states=["x"], params=["k"], step=0.01)
    with pytest.warns(od.OdeplanWarning, match="1 of 2 paths are not finite"):
        paths = od.simulate(system, params={"k": [0.1, 1]}, initial={"x": 1}, start=0, times=[2])
    assert paths.x[0].item() == pytest.approx(1.25)


def test_an_undefined_expression_is_named():
    system = od.System(lambda t, x, u, p: {"x": -1 - np.sqrt(x.x)}, states=["x"], step=0.1)
    with pytest.warns(od.OdeplanWarning, match=r"sqrt\(x\) is nan"):
        od.simulate(system, initial={"x": 0}, start=0, times=[1])


def test_noise_has_the_moments_of_ornstein_and_uhlenbeck():
    system = od.System(lambda t, x, u, p: {"x": -x.x}, states=["x"], noise=lambda t, x, u, p: {"x": 0.5}, step=0.1)
    times = np.array([0.33, 1, 3])

    def paths(seed):
        return od.simulate(system, initial={"x": np.ones(8000)}, start=0, times=times, random_seed=seed).x.values

    found, variance = paths(1), 0.125 * (1 - np.exp(-2 * times))
    np.testing.assert_allclose(found.mean(axis=0), np.exp(-times), atol=0.015)
    np.testing.assert_allclose(found.var(axis=0), variance, rtol=0.06)
    assert np.cov(found.T)[0, 1] == pytest.approx(variance[0] * np.exp(-0.67), rel=0.1)
    assert np.array_equal(found, paths(1))
    assert not np.array_equal(found, paths(2))


def test_a_system_made_of_a_lambda_survives_pickling():
    assert run(pickle.loads(pickle.dumps(leaky()))) == pytest.approx(np.exp(-0.1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run(times=[-1, 1]), "before start"),
        (lambda: run(times=[np.nan]), "times is nan"),
        (lambda: run(times=[[1, 2]]), "one-dimensional"),
        (lambda: run(times=[1e13]), "would take"),
        (lambda: run(k=[1, 2], x=[1, 2, 3]), "shapes do not fit"),
        (lambda: run(u=od.Steps([0.5], [1])), "known from t = 0.5"),
        (lambda: run(u=od.Steps([0, 1], [1])), "2 times but 1 values"),
        (lambda: run(u=np.sin), "must be a number, Steps"),
        (lambda: run(u=od.Doses([0], [1])), "Pass them as doses"),
        (lambda: run(doses={"X": od.Doses([0], [1])}), "Did you mean 'x'"),
        (lambda: leaky(step=0), "above 0"),
        (lambda: leaky(method="rk45"), "Did you mean 'rk4'"),
    ],
)
def test_bad_arguments_get_a_clear_error(call, message):
    with pytest.raises(od.OdeplanError, match=message):
        call()


def test_a_lane_that_blows_up_does_not_spoil_the_advice_for_the_others():
    system = od.System(lambda t, x, u, p: {"x": p.k * x.x**2}, states=["x"], params=["k"], step=0.1)
    with pytest.warns(od.OdeplanWarning, match=r"Use step=0.0[1-5]"):
        od.simulate(system, params={"k": [-30, 1]}, initial={"x": 1}, start=0, times=[0.2, 2])


def test_radau_follows_a_decay_through_underflow():
    system = od.System(
        lambda t, x, u, p: {"a": -2 * p.k * x.a, "b": p.k * (2 * x.a - x.b)},
        states=["a", "b"],
        params=["k"],
        step=1,
        method="radau",
    )
    paths = od.simulate(
        system, params={"k": np.geomspace(10, 1e3, 200)}, initial={"a": 1, "b": 0}, start=0, times=[900]
    )
    np.testing.assert_allclose(paths["b"], 0, atol=1e-280)
