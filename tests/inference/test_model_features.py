"""Routes, events, algebraic equations, vectors and unknown inputs inside a PyMC model."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import odeplan as od
from tests.dynamics.test_events import acid, ball

TIMES = np.array([0.5, 1, 1.5, 2, 3, 4, 6])


def oral(**options):
    return od.System(
        lambda t, x, u, p: {"gut": -1.5 * x.gut, "a": 1.5 * x.gut - 0.2 * x.a},
        states=["gut", "a"],
        params=["lag"],
        routes={"gut": od.Route(lag="lag")},
        **options,
    )


def absorbed(lag, times=TIMES):
    since = np.maximum(times - lag, 0)
    return 1.5 / 1.3 * (np.exp(-0.2 * since) - np.exp(-1.5 * since))


def lagged_model(system, amount=lambda: 100):
    with pm.Model() as model:
        doses = {"gut": od.Doses([0], [amount()])}
        path = od.trajectory(
            system,
            params={"lag": pm.Normal("lag", 0.4, 0.3)},
            initial={"gut": 0, "a": 0},
            doses=doses,
            start=0,
            times=TIMES,
        )
        pm.Normal("y", path["a"], 2, observed=100 * absorbed(0.73))
    return model


def log_density(lag, amount=100):
    return -((amount * absorbed(lag) - 100 * absorbed(0.73)) ** 2).sum(axis=-1) / 8 - (lag[..., 0] - 0.4) ** 2 / 0.18


@pytest.mark.parametrize("lag", [0.8, 0.8123])
def test_the_gradient_sees_a_lag_even_on_a_node(lag):
    found = lagged_model(oral(step=0.05)).compile_dlogp(mode="FAST_COMPILE")({"lag": np.array(lag)})[0]
    assert found == pytest.approx(np.diff(log_density(lag + np.array([[-1e-6], [1e-6]])))[0] / 2e-6, rel=1e-4)


@pytest.mark.parametrize("options", [{"step": 0.1}, {}], ids=["given", "chosen"])
def test_a_lag_and_an_amount_are_learned_as_quadrature_says(options):
    idata = od.sample(
        2000, model=lagged_model(oral(**options), lambda: pm.Normal("amount", 90, 20)), random_seed=0, progressbar=False
    )
    lags, amounts = np.meshgrid(np.linspace(0.6, 0.9, 200), np.linspace(90, 110, 200))
    weights = np.exp(log_density(lags[..., None], amounts[..., None]) - (amounts - 90) ** 2 / 800)
    for name, values in {"lag": lags, "amount": amounts}.items():
        mean = np.average(values, weights=weights)
        sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
        assert idata.posterior[name].mean() == pytest.approx(mean, abs=0.08 * sd)
        assert idata.posterior[name].std() == pytest.approx(sd, rel=0.06)
    assert ("ode_integration" in idata.posterior.attrs) == (not options)


def bouncing(v, method):
    initial = {"height": 1 + v[0], "speed": v[1]}
    return od.trajectory(
        ball(step=0.05, method=method),
        params={"bounce": 0.8 + v[2] / 5, "drag": 0.02},
        initial=initial,
        start=0,
        times=[1, 2],
    )["height"]


def infused(v, method):
    routes = {"a": od.Route(lag="lag", duration="time", share="time"), "feed": od.Route(lag="dead")}
    system = od.System(
        lambda t, x, u, p: {"a": u.feed - x.a**2},
        states=["a"],
        params=["lag", "time", "dead"],
        inputs=["feed"],
        routes=routes,
        step=0.1,
        method=method,
    )
    given = {
        "inputs": {"feed": od.Ramps([-9, 0, 1, 1], [0, v[0], 2, v[1]])},
        "doses": {"a": od.Doses([0, 1], 1 + v[:2])},
    }
    params = {"lag": 0.5 + v[0] - 0.1, "time": 0.4 + v[1], "dead": 0.2 + v[2]}  # at first, all arrive together
    return od.trajectory(system, params=params, initial={"a": 1}, **given, start=0, times=[1.23, 3])["a"]


def balanced(v, method):
    given = {
        "initial": {"total": 2 + v[0], "free": 1, "bound": 1},
        "inputs": {"feed": od.Steps([0, 1], v[1:]) + od.Steps([0.5], [1])},
    }
    return od.trajectory(acid(step=0.1, method=method), **given, start=0, times=[0, 2])["free"]


def vectors(v, method):
    system = od.System(
        lambda t, x, u, p: {"y": u.meal - p.k * np.roll(x.y, 1) * x.y},
        states={"y": 3},
        params={"k": 3},
        inputs=["meal"],
        step=0.1,
        method=method,
    )
    path = od.trajectory(
        system,
        params={"k": 1 + v},
        initial={"y": v},
        inputs={"meal": od.Pulses([0, 1], v[1:], 2)},
        start=0,
        times=[1, 2],
    )
    return path["y"][:, 1] + path["y[2]"]


@pytest.mark.parametrize("method", ["rk4", "radau"])
@pytest.mark.parametrize("path", [bouncing, infused, balanced, vectors])
def test_gradients_match_finite_differences(path, method):
    with pm.Model() as model:
        pm.Normal("y", path(pm.Normal("v", 0.2, 0.05, shape=3), method), 0.1, observed=[0.3, 0.4])
    logp, point = model.compile_logp(mode="FAST_COMPILE"), np.array([0.1, 0.2, 0.3])
    expected = [(logp({"v": point + each}) - logp({"v": point - each})) / 2e-6 for each in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(model.compile_dlogp(mode="FAST_COMPILE")({"v": point}), expected, rtol=5e-4)


@pytest.mark.parametrize("kind", [od.Steps, od.Ramps, lambda times, values: od.Pulses(times, values, 2)])
def test_levels_from_data_follow_set_data(kind):
    system = od.System(lambda t, x, u, p: {"a": u.feed - x.a}, states=["a"], inputs=["feed"], step=0.1)
    window = {"initial": {"a": 0}, "start": 0, "times": [0.5, 3]}
    with pm.Model():
        path = od.trajectory(system, inputs={"feed": kind([0, 2, 1], pm.Data("levels", np.zeros(3)))}, **window)["a"]
        pm.set_data({"levels": [1.0, 5, 2]})
    np.testing.assert_allclose(
        path.eval(mode="FAST_COMPILE"), od.simulate(system, inputs={"feed": kind([0, 2, 1], [1, 5, 2])}, **window)["a"]
    )


@pytest.mark.parametrize("filter", ["gaussian", "particle"])
def test_a_filter_learns_an_amount_that_arrives_late(filter):
    system = od.System(
        lambda t, x, u, p: {"a": 0},
        states=["a"],
        noise=lambda t, x, u, p: {"a": 0.5},
        routes={"a": od.Route(lag=0.7)},
        step=0.5,
    )
    with pm.Model():
        path = od.trajectory(
            system, initial={"a": 0}, doses={"a": od.Doses([0.6], [pm.Normal("size", 0, 2)])}, start=0, times=[1, 2]
        )
        pm.Normal("y", path["a"], 0.3, observed=[0.2, 3])
        draws = od.sample(1500, filter=filter, random_seed=0, progressbar=False).posterior["size"]
    covariance = 0.25 * np.array([[1, 1], [1, 2]]) + 0.09 * np.eye(2) + np.diag([0, 4])
    assert draws.mean() == pytest.approx(np.linalg.solve(covariance, [0, 4]) @ [0.2, 3], abs=0.05)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("noise", [0, 0.4])
def test_a_nan_among_the_observed_values_is_a_missing_measurement(noise):
    system = od.System(
        lambda t, x, u, p: {"a": 0}, states=["a"], noise=(lambda t, x, u, p: {"a": noise}) if noise else None, step=1
    )
    with pm.Model() as model:
        path = od.trajectory(system, initial={"a": pm.Normal("first", 0, 1)}, start=0, times=[1, 2, 3])
        pm.Normal("y", path["a"], 0.5, observed=[1, np.nan, 2])
        posterior = od.sample(2000, random_seed=0, progressbar=False).posterior
    covariance = 1 + noise**2 * np.array([[1, 1], [1, 3]]) + 0.25 * np.eye(2)
    gain = np.linalg.solve(covariance, [1, 1])
    assert (
        stats.kstest(
            posterior["first"].values.ravel(), stats.norm(gain @ [1, 2], np.sqrt(1 - gain.sum())).cdf
        ).statistic
        < 0.03
    )
    assert set(posterior.data_vars) == {"first", "ode_state"}
    assert "y_unobserved" in [rv.name for rv in model.free_RVs]


def test_variables_in_inputs_are_for_a_trajectory_alone():
    with pm.Model():
        doses = {"gut": od.Doses([0], [pm.Normal("size")])}
        with pytest.raises(od.DataError, match=r"only od.trajectory takes"):
            od.simulate(oral(), params={"lag": 1}, initial={"gut": 0, "a": 0}, doses=doses, start=0, times=[1])
        with pytest.raises(od.DataError, match="2 times but 3 values"):
            od.Steps([0, 1], pm.Normal("levels", shape=3))
