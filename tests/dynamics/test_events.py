"""Events and algebraic equations, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import odeplan as od

GRAVITY = 9.81
METHODS = pytest.mark.parametrize(("method", "order"), [("rk4", 4), ("radau", 3)])


def ball(**options):
    return od.System(
        lambda t, x, u, p: {"height": x.speed, "speed": -GRAVITY - p.drag * x.speed**3},
        states=["height", "speed"],
        params=["bounce", "drag"],
        events=lambda t, x, u, p: {"floor": od.Event(when=-x.height, then={"speed": -p.bounce * x.speed})},
        **options,
    )


def height_by_scipy(bounce, drag, end):
    def floor(t, x):
        return x[0]

    floor.terminal, floor.direction, t, x = True, -1, 0, [1, 0]
    while t < end:
        found = solve_ivp(
            lambda t, x: [x[1], -GRAVITY - drag * x[1] ** 3],
            (t, end),
            x,
            "DOP853",
            events=floor,
            rtol=1e-13,
            atol=1e-14,
            max_step=0.02,
        )
        t, x = found.t[-1], [max(found.y[0, -1], 1e-15), -bounce * found.y[1, -1]]
    return x[0]


def dropped(system, bounce, drag, end):
    return od.simulate(
        system, params={"bounce": bounce, "drag": drag}, initial={"height": 1, "speed": 0}, start=0, times=[end]
    )


@METHODS
def test_events_keep_the_order(method, order):
    bounces = np.linspace(0.85, 0.95, 6)
    exact = [height_by_scipy(each, 0.05, 2) for each in bounces]
    errors = [
        np.abs(dropped(ball(step=step, method=method), bounces, 0.05, 2)["height"][:, 0] - exact).max()
        for step in (0.02, 0.005)
    ]
    assert errors[0] / errors[1] > 4 ** (order - 0.5)
    assert errors[1] < 1e-6


@pytest.mark.parametrize("options", [{"step": 0.05}, {}], ids=["given", "chosen"])
@pytest.mark.parametrize("bounce", [0.05, 0.8])
def test_a_ball_that_bounces_without_end_is_an_error_and_never_falls_through(options, bounce):
    with pytest.raises(od.ModelError, match="events fire without end"):
        dropped(ball(**options), bounce, 0, 5)


def counter(events, **options):
    return od.System(
        lambda t, x, u, p: {"a": 1, "count": 0},
        states=["a", "count"],
        params=["when"],
        inputs=["gate"],
        events=events,
        step=0.3,
        **options,
    )


def counted(system, when, times, gate=0.0, **arguments):
    initial = {"a": 0, "count": 0}
    return od.simulate(
        system, params={"when": when}, initial=initial, inputs={"gate": gate}, start=0, times=times, **arguments
    )["count"].values


@pytest.mark.parametrize("clock", ["t", "a"])
def test_an_event_that_resets_nothing_fires_once_wherever_it_falls(clock):
    system = counter(
        lambda t, x, u, p: {"tick": od.Event(when=(t if clock == "t" else x.a) - p.when, then={"count": x.count + 1})}
    )
    assert (counted(system, np.arange(200) / 100, np.arange(1, 31) * 0.1)[:, -1] == 1).all()


def test_a_condition_fires_as_it_becomes_true_and_is_seen_at_that_time_if_it_includes_it():
    def events(t, x, u, p):
        return {
            "from": od.Event(when=t >= p.when, then={"count": x.count + 1}),
            "after": od.Event(when=(t > p.when) & ~(x.a > 5), then={"count": 10 * x.count}),
        }

    assert counted(counter(events), 1.0, [0.9, 1.0, 1.1]).tolist() == [0, 1, 10]


def test_a_dose_an_input_or_another_event_can_make_an_event_fire():
    def events(t, x, u, p):
        return {
            "high": od.Event(when=x.a + u.gate > p.when, then={"count": x.count + 1}),
            "echo": od.Event(when=x.count - 0.5, then={"count": x.count + 100}),
        }

    assert counted(counter(events), 50.0, [1, 1.01], doses={"a": od.Doses([1], [60])}).tolist() == [0, 101]
    assert counted(counter(events), 50.0, [1, 2, 4], od.Steps([0, 1, 2, 3], [0, 60, 0, 60])).tolist() == [0, 101, 102]
    late = counter(events, routes={"a": od.Route(lag="when")})
    assert counted(late, 50.0, [50, 51], -10, doses={"a": od.Doses([0.1], [60])}).tolist() == [0, 101]


def acid(**options):
    """Each residual is listed under the other's name, so that no pivot lies on the diagonal."""
    return od.System(
        lambda t, x, u, p: {
            "total": u.feed - x.free * x.bound,
            "free": x.bound**3 + x.bound - x.total,
            "bound": x.free + x.bound - 2 * x.total - u.feed,
        },
        states=["total"],
        algebraic=["free", "bound"],
        inputs=["feed"],
        **options,
    )


def acid_by_scipy():
    def parts(total, feed):
        bound = brentq(lambda b: b**3 + b - total, -10, 10, xtol=1e-15)
        return 2 * total + feed - bound, bound

    total = [2.0]
    for span, feed, dose in (((0, 1), 1, 1), ((1, 2), 0.2, 0)):
        total = (
            solve_ivp(
                lambda t, x, feed=feed: feed - np.prod(parts(x[0], feed)), span, total, "DOP853", rtol=1e-13, atol=1e-14
            ).y[:, -1]
            + dose
        )
    return total[0], *parts(total[0], 0.2)


@METHODS
def test_algebraic_equations_keep_the_order_and_hold_from_the_start(method, order):
    given = {
        "inputs": {"feed": od.Steps([0, 1], [1, 0.2])},
        "doses": {"total": od.Doses([1], [1])},
        "start": 0,
        "times": [0, 2],
    }
    found = [
        od.simulate(acid(step=step, method=method), initial={"total": 2, "free": 0, "bound": 7}, **given)
        .to_dataarray()
        .values
        for step in (0.04, 0.01)
    ]
    np.testing.assert_allclose(found[0][:, 0], [2, 4, 1], rtol=1e-11)
    errors = [np.abs(each[:, 1] - acid_by_scipy()).max() for each in found]
    assert errors[0] / errors[1] > 4 ** (order - 0.5)
    assert errors[1] < 1e-6


def test_the_kalman_filter_sees_a_state_through_an_algebraic_one():
    known = {"states": ["a"], "step": 0.05, "noise": lambda t, x, u, p: {"a": 0.3}}
    implicit = od.System(lambda t, x, u, p: {"a": -x.z, "z": 2 * x.z - x.a**3}, algebraic=["z"], **known)
    explicit = od.System(lambda t, x, u, p: {"a": -(x.a**3) / 2}, outputs=lambda t, x, u, p: {"z": x.a**3 / 2}, **known)
    window = {"start": 0, "measurements": {"z": ([0, 0.5, 1], [0.7, 0.4, 0.5], 0.1)}}
    found, expected = (
        od.kalman_filter(implicit, initial={"a": (1, 0.2), "z": (9, 5)}, **window),
        od.kalman_filter(explicit, initial={"a": (1, 0.2)}, **window),
    )
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-9)
    np.testing.assert_allclose([found["a"], found["z"]], [expected["a"], expected["a"] ** 3 / 2], rtol=1e-9)


def test_what_cannot_be_solved_is_refused():
    def declared(residual=lambda x: x.z**2 - x.a, **options):
        return od.System(
            lambda t, x, u, p: {"a": -1, "z": residual(x)}, states=["a", "z"], algebraic=["z"], step=0.1, **options
        )

    for first in (-1, 0.55):
        with pytest.raises(od.ModelError, match="algebraic equations for z cannot be solved near t = "):
            od.simulate(declared(), initial={"a": first, "z": 1}, start=0, times=[1])
    with pytest.raises(od.ModelError, match=r"cannot be solved for 'z'.*index 1"):
        declared(lambda x: x.a - 1)
    with pytest.raises(od.ModelError, match=r"noise.* 'z', which is algebraic"):
        declared(noise=lambda t, x, u, p: {"z": 1})
    with pytest.raises(od.ModelError, match="when reads 'z'"):
        declared(events=lambda t, x, u, p: {"e": od.Event(when=x.z, then={"a": 0})})
    with pytest.raises(od.ModelError, match="takes no dose"):
        od.simulate(declared(), initial={"a": 4, "z": 1}, doses={"z": od.Doses([0], [1])}, start=0, times=[1])
    with pytest.raises(od.ModelError, match="then of the event 'e' has the unknown name 'b'"):
        declared(events=lambda t, x, u, p: {"e": od.Event(when=x.a, then={"b": 0})})
