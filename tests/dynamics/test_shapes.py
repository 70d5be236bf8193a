"""Vectors, and sums of signals."""

import pickle

import numpy as np
import pytest
from scipy.linalg import expm

import odeplan as od

MATRIX = np.array([[-1.0, 0.5, 0], [0.2, -2, 1], [0, 0.3, -0.5]])


def assigned(v, k):
    found = np.zeros_like(v)
    found[0], found[1:] = k, v[:-1] * k
    found[1:] += 2
    found[-1:] = k
    return found


EXPRESSIONS = {
    "arithmetic": lambda v, k: (k * v - v / k + 2) ** 2 + k**v,
    "matmul": lambda v, k: MATRIX @ v + v @ MATRIX + (k * MATRIX) @ v + (MATRIX * k).dot(v),
    "sums": lambda v, k: v.sum() + np.sum(v[1:]) + sum(v) + v.mean() + np.dot(v, v) + v @ v + np.cumsum(v) + np.prod(v),
    "functions": lambda v, k: np.exp(-v) + np.sqrt(np.abs(v)) + np.tanh(v) * np.log1p(v**2) + np.linalg.norm(v),
    "choices": lambda v, k: (
        np.where((v > 0) & ~(v > k), v, k) + np.maximum(v, k) + np.clip(v, 0, k) + v.max() + np.min(v)
    ),
    "scalar choice": lambda v, k: np.where(k > 1, v, MATRIX[0]) + np.minimum(k, MATRIX[1]) + (k < v),
    "joins": lambda v, k: (
        np.concatenate([[k], v[:-1]]) + np.append(v[1:], k) + np.hstack([v[0], v[:2]]) + np.roll(v, 1)
    ),
    "differences": lambda v, k: np.diff(v, 2, prepend=k, append=v[-1]) + np.r_[k, v[:-1]] + v[::-1] + v[[0, 0, 2]],
    "outer": lambda v, k: np.outer(v, v).sum(axis=0) + (v[:, None] * MATRIX).T[1] + np.diag(v) @ v,
    "table": lambda v, k: np.interp(v, [-1, 0, 2], [3, 1, 5]) + od.Steps([-9, 0], [1, 2])(v),
    "assigned": assigned,
    "list": lambda v, k: np.array([v[1], k, 2.0]) * v + [k, v[0], 1],
}


@pytest.mark.parametrize("expression", EXPRESSIONS.values(), ids=EXPRESSIONS)
def test_a_vector_of_symbols_works_as_an_array_does(expression):
    system = od.System(
        lambda t, x, u, p: {"v": 0},
        states={"v": 3},
        params=["k"],
        outputs=lambda t, x, u, p: {"y": expression(x.v, p.k)},
        step=1,
    )
    v = np.array([0.7, -0.4, 1.9])
    found = od.simulate(system, params={"k": 1.3}, initial={"v": v}, start=0, times=[0])
    np.testing.assert_allclose(found["y"][0], expression(v, 1.3), rtol=1e-13)


def linear():
    return od.System(
        lambda t, x, u, p: {"v": p.A @ x.v + u.push, "total": x.v.sum()},
        states={"v": 3, "total": ()},
        params={"A": (3, 3)},
        inputs={"push": 3},
        step=0.02,
    )


def test_results_gain_trailing_dimensions_and_follow_the_matrix_exponential():
    scales, push = np.array([1.0, 0.5]), np.array([1.0, 0, 2])
    found = od.simulate(
        pickle.loads(pickle.dumps(linear())),
        params={"A": scales[:, None, None] * MATRIX},
        initial={"v": 1, "v[2]": 3, "total": 0},
        inputs={"push": od.Steps([0, 1], [0 * push, push])},
        doses={"v[0]": od.Doses([1], [2])},
        start=0,
        times=[0, 2],
    )
    assert (found["v"].dims, found["total"].dims) == (("scenario", "time", "v_dim_0"), ("scenario", "time"))
    for path, scale in zip(found["v"].values, scales, strict=True):
        decay = expm(scale * MATRIX)
        expected = decay @ (decay @ [1, 1, 3] + [2, 0, 0]) + np.linalg.solve(scale * MATRIX, decay - np.eye(3)) @ push
        np.testing.assert_allclose(path[1], expected, rtol=1e-7)


@pytest.mark.parametrize("cells", [12, 40])
def test_a_stiff_rod_follows_the_matrix_exponential(cells):
    def rod(t, x, u, p):
        return {"T": 100 * np.diff(x.T, 2, prepend=0, append=0) - x.T[0] / cells}

    matrix, first = (
        100 * (np.eye(cells, k=1) + np.eye(cells, k=-1) - 2 * np.eye(cells)) - np.eye(cells)[0] / cells,
        np.arange(cells),
    )
    found = od.simulate(
        od.System(rod, states={"T": cells}, method="radau", step=0.002), initial={"T": first}, start=0, times=[0.2]
    )
    np.testing.assert_allclose(found["T"][0], expm(0.2 * matrix) @ first, rtol=1e-5)


def test_shapes_that_do_not_match_are_refused():
    with pytest.raises(od.ModelError, match=r"\['v'\] has shape \(2,\), but is declared with shape \(3,\)"):
        od.System(lambda t, x, u, p: {"v": x.v[1:]}, states={"v": 3})
    with pytest.raises(od.ModelError, match=r"has shape \(\), but is declared with shape \(3,\)"):
        od.System(lambda t, x, u, p: {"v": x.v.sum()}, states={"v": 3})
    with pytest.raises(od.ModelError, match="Pass a shape"):
        od.System(lambda t, x, u, p: {"v": 0}, states={"v": 2.5})
    with pytest.raises(od.ModelError, match="the limit is 10000"):
        od.System(lambda t, x, u, p: {"v": 0}, states={"v": (10**6, 10**6)})
    window = {"params": {"A": MATRIX}, "start": 0, "times": [1]}
    with pytest.raises(od.ModelError, match=r"initial\['v'\] has shape \(4,\)"):
        od.simulate(linear(), initial={"v": np.ones(4), "total": 0}, inputs={"push": 0}, **window)
    with pytest.raises(od.ModelError, match=r"inputs\['push'\] has shape \(2,\)"):
        od.simulate(linear(), initial={"v": 0, "total": 0}, inputs={"push": od.Steps([0], [[1, 2]])}, **window)


PARTS = [
    od.Steps([0, 2], [500, 0]),
    od.Steps([1, 3], [250, 0]),
    od.Ramps([0.5, 2, 2], [1, 4, 2]),
    od.Pulses([1], [3], 2),
    od.Pulses([0.2], [1], 2),
    od.Pulses([2], [1], 0.5),
    7,
]


@pytest.mark.parametrize("first", range(6))
def test_signals_add_up_and_each_counts_as_zero_before_its_first_time(first):
    system = od.System(lambda t, x, u, p: {"a": u.rate}, states=["a"], inputs=["rate"], step=0.02)
    at = np.linspace(1, 4, 13)
    for second in PARTS:
        total = PARTS[first] + second
        np.testing.assert_allclose(total(at), PARTS[first](at) + (second(at) if callable(second) else second))
        areas = [
            od.simulate(system, initial={"a": 0}, inputs={"rate": each}, start=1, times=[4])["a"].item()
            for each in (total, PARTS[first], second)
        ]
        assert areas[0] == pytest.approx(areas[1] + areas[2], rel=1e-8)


def test_overlapping_infusions_are_steps_again():
    total = sum(PARTS[:2])
    assert (type(total), total.times.tolist(), total.values.tolist()) == (od.Steps, [0, 1, 2, 3], [500, 750, 250, 0])
    assert (od.Doses([2], [1]) + od.Doses([1], [5])).amounts.tolist() == [5, 1]
