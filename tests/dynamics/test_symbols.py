import math
import threading

import casadi as ca
import numpy as np
import pymc as pm
import pytest
import scipy.interpolate
from casadi import fmin

import odeplan as od


def system(rate):
    return od.System(lambda t, x, u, p: {"a": rate(t)}, states=["a"], step=1)


def hidden(t):
    try:
        return math.exp(t)
    except Exception:
        return 0


@pytest.mark.parametrize(
    "rate",
    [
        lambda t: max(0, math.sin(t)),
        lambda t: 1 if float(t) > 3 else 0,
        lambda t: np.fmax(np.float64(t), 0),
        lambda t: np.nansum(np.array([t, 1], dtype=float)),
        lambda t: min(1, scipy.interpolate.CubicSpline([0, 1, 2], [0, 1, 4])(t)),
        lambda t: 0 if math.isnan(t) else 1,
        lambda t: [1, 2][int(t)],
        hidden,
    ],
)
def test_a_symbol_never_becomes_a_number(rate):
    with pytest.raises(od.ModelError, match=r"np\.exp, not math\.exp"):
        system(rate)


def test_casadi_is_unchanged_in_other_threads_and_afterwards():
    def plain():
        symbol = ca.SX.sym("s")
        seen.append((math.isnan(symbol), str(ca.fmax(symbol, 0))))

    def rate(t):
        thread = threading.Thread(target=plain)
        thread.start()
        thread.join()
        return t

    seen, before = [], dict(vars(ca.SX))
    system(rate)
    plain()
    assert seen == [(True, "fmax(s,0)")] * 2
    assert dict(vars(ca.SX)) == before


def test_guards_mean_what_they_mean_in_numpy():
    def guards(a, b, vector=lambda *each: np.array(each), own_fmin=np.fmin):
        return [
            *(np.fmax(a, b), np.fmin(a, 2), np.fmax(np.float64(1), a), own_fmin(a, b), np.nan_to_num(a, nan=7)),
            *(np.where(np.isnan(a), 1, 2), np.where(a != a, 1, 2), np.isfinite(a), np.isinf(a), (a > 1) & ~(b > 1)),
            *(np.nanmax(vector(a, b, 0)), np.nansum(vector(a, b)), (a > 1) | (b > 1)),
            *(np.maximum(a, b), np.minimum(a, 2), np.clip(a, 0, 1), np.interp(a, [0, 1], [3, 4])),
            od.Steps([0, 1], [0, 4])(a) if isinstance(a, ca.SX) else np.where(np.isnan(a), a, 4 * (a >= 1)),
        ]

    def outputs(t, x, u, p):
        return {f"y{k}": each for k, each in enumerate(guards(np.sqrt(p.a), np.sqrt(p.b), ca.vertcat, fmin))}

    model = od.System(lambda t, x, u, p: {"x": 0}, states=["x"], params=["a", "b"], outputs=outputs, step=1)
    pairs = np.array([(-1, 4), (4, -1), (-1, -1), (0.25, 9)])
    with pytest.warns(od.OdeplanWarning, match=r"sqrt\(.\) is nan"):
        found = od.simulate(model, params=dict(zip("ab", pairs.T, strict=True)), initial={"x": 0}, start=0, times=[0])
    with np.errstate(invalid="ignore"):
        expected = np.array([guards(*each) for each in np.sqrt(pairs)], dtype=float)
    np.testing.assert_array_equal(found.to_dataarray()[1:, :, 0].T, expected)


def test_a_guarded_tank_has_a_gradient_after_it_has_emptied():
    tank = od.System(lambda t, x, u, p: {"h": -np.fmax(np.sqrt(x.h), 0) - 1}, states=["h"], step=0.01)
    with pm.Model() as model:
        pm.Potential("end", od.trajectory(tank, initial={"h": pm.Flat("h")}, start=0, times=[2])["h"].sum())
    # It empties at a time whose slope by h is 1 / (1 + sqrt(h)), and then falls at the rate 1. The root's
    # infinite slope at 0 leaves the steps a few percent off.
    assert model.compile_dlogp(mode="FAST_COMPILE")({"h": np.array(1.0)})[0] == pytest.approx(0.5, rel=0.1)


def test_a_constraint_that_is_once_nan_is_not_kept():
    still = od.System(lambda t, x, u, p: {"x": u.u}, states=["x"], inputs=["u"], step=0.1)
    problem = od.Problem(
        still,
        horizon=1,
        intervals=1,
        controls={"u": (0, 1)},
        constraints=lambda t, x, u, p: {"root": np.maximum(np.sqrt((t - 0.3) * (t - 0.6)), 0) - 9},
    )
    with pytest.raises(od.SolverError, match="sqrt"):
        od.plan(od.Scenarios(state={"x": 0}), problem)


STEPS, SHARE = od.Steps([0, 1], [1, 2]), pm.Beta.dist(2, 2)


@pytest.mark.parametrize(
    ("attempt", "way"),
    [
        (lambda: od.Doses(SHARE, 100), "od.Route"),
        (lambda: od.Steps([0, 1], np.array([0, SHARE], dtype=object))(1), "only od.trajectory"),
        (lambda: od.Pulses([0], [1], rate=SHARE), "parameter"),
        (lambda: 2 * od.Doses([1], [1]), "Multiply the amounts"),
        (lambda: STEPS - STEPS, "input of its own"),
        (lambda: STEPS(SHARE), "parameter"),
        (lambda: system(lambda t: t * STEPS), "call it there"),
        (lambda: system(lambda t: STEPS), "Call a signal on t"),
        (lambda: system(lambda t: SHARE), "parameter"),
        (lambda: system(lambda t: SHARE * t), "parameter"),
        (lambda: system(lambda t: od.Steps([0, t], [0, 1])), "known numbers"),
        (lambda: system(od.Doses([0], [1])), "Pulses"),
        (lambda: system(od.Steps([0, 1], [1, None])), "only a limit"),
        (lambda: system(od.Steps(range(501), range(501))), "Declare it as an input"),
        (lambda: system(ca.interpolant("table", "linear", [[0, 1]], [0, 1])), r"np\.interp"),
        (lambda: system(lambda t: np.array([1, 2])[t]), r"np\.interp"),
        (lambda: system(lambda t: 1 < t < 2), "logical_and"),
        (lambda: system(lambda t: t(t - 1)), "chain"),
    ],
)
def test_a_refusal_names_the_way_forward(attempt, way):
    with pytest.raises((od.ModelError, od.DataError), match=way):
        attempt()


@pytest.mark.parametrize("rate", [lambda t: {1: 2.0}.get(t // 24, 0), lambda t: 2.0 * (np.floor(t) in {1, 2})])
def test_a_symbol_as_a_key_is_warned_of(rate):
    with pytest.warns(od.OdeplanWarning, match="dict or set"):
        od.System(lambda t, x, u, p: {"x": rate(t)}, states=["x"], step=1)
