"""Neither the origin of time, nor its unit, nor that of the amounts, nor rounding may change a result."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import odeplan as od


@dataclass
class Frame:
    """Another way to write the same experiment. Each time that it gives has rounding errors of its own."""

    origin: float = 0.0
    hour: float = 1.0
    gram: float = 1.0
    rng: np.random.Generator | None = None

    def __call__(self, hours):
        times = (self.origin + np.asarray(hours, dtype=float)) * self.hour
        if self.rng is None:
            return times
        return times + self.rng.integers(-2, 3, times.shape) * np.spacing(np.maximum(np.abs(times), self.hour))

    @property
    def tolerance(self):
        return 1e-10 + 1e-13 * abs(self.origin)

    def system(self, on_t=False):
        table = od.Steps(self([-1, 0.4, 0.8]), [1, 3, 2])

        def dynamics(t, x, u, p):
            return {"a": u.feed + u.pump - p.k * x.a * (table(t) if on_t else 1)}

        def outputs(t, x, u, p):
            return {"seen": x.a + self.hour * u.feed}

        names = {"states": ["a"], "inputs": ["feed", "pump"], "params": ["k"]}
        return od.System(dynamics, outputs=outputs, step=0.1 * self.hour, **names)

    def experiment(self, seed):
        """Doses, jumps and samples on one lattice, so that many of them coincide."""
        rng, rate = np.random.default_rng(seed), self.gram / self.hour
        lattice = [np.append(0, rng.integers(11, size=5) / 10) for _ in range(3)]
        return {
            "inputs": {
                "feed": od.Steps(self(lattice[0]), rate * rng.random(6)),
                "pump": od.Ramps(self(lattice[1]), rate * rng.random(6)),
            },
            "doses": {"a": od.Doses(self(lattice[2]), self.gram * rng.random(6))},
            "start": float(self(0)),
            "times": self(np.append(np.arange(11), [3, 10]) / 10),
        }


@pytest.fixture(params=range(8))
def frame(request):
    rng = np.random.default_rng(request.param)
    origin = [0, -0.5, 1e3 / 3, -1e6 / 7][request.param % 4]
    return Frame(origin, 10 ** rng.uniform(-12, 12), 10 ** rng.uniform(-6, 6), rng)


@pytest.fixture
def seed(request):
    return request.node.callspec.params["frame"]


def test_a_simulation(frame, seed):
    def run(f):
        given = {"params": {"k": 0.7 / f.hour}, "initial": {"a": f.gram}, **f.experiment(seed)}
        return od.simulate(f.system(on_t=True), **given).to_dataarray().values / f.gram

    np.testing.assert_allclose(run(frame), run(Frame()), rtol=frame.tolerance)


def test_a_filter(frame, seed):
    def run(f):
        given = f.experiment(seed)
        readings = {"a": (given.pop("times"), f.gram * np.linspace(1, 3, 13), f.gram)}
        given |= {"params": {"k": 0.7 / f.hour}, "initial": {"a": (f.gram, f.gram)}, "end": float(f(1))}
        return od.kalman_filter(f.system(), measurements=readings, **given).log_likelihood + 13 * np.log(f.gram)

    assert run(frame) == pytest.approx(run(Frame()), rel=frame.tolerance)


@pytest.mark.parametrize("frame", [2, 5], indirect=True)
def test_a_posterior_density(frame, seed):
    def density(f):
        with pm.Model() as model:
            given = {"params": {"k": pm.LogNormal("k") / f.hour}, "initial": {"a": f.gram}, **f.experiment(seed)}
            path = od.trajectory(f.system(), end=float(f(1)), **given)
            pm.Normal("y", path["seen"] / f.gram, 1, observed=np.linspace(1, 3, 13))
        logp = model.compile_logp(mode="FAST_COMPILE")
        return [logp({"k_log__": np.array(each)}) for each in (-1.0, 0.5)]

    np.testing.assert_allclose(density(frame), density(Frame()), rtol=frame.tolerance)


@pytest.mark.parametrize("method", ["sqp", "ipopt"])
def test_a_plan(frame, seed, method):
    def run(f):
        rate, given = f.gram / f.hour, f.experiment(seed)
        problem = od.Problem(
            f.system(),
            horizon=f.hour,
            intervals=10,
            controls={"pump": (0, od.Steps(f([0, 0.3, 0.6]), [0, 5 * rate, rate])), "a": (0, f.gram)},
            dose_times={"a": f([0, 0.7]) - f(0)},
            inputs={"feed": given["inputs"]["feed"]},
            doses=given["doses"],
            bounds={"a": (None, od.Steps(f([0, 0.4, 0.7]), [None, 4.5 * f.gram, None]))},
            running_cost=lambda t, x, u, p: ((u.pump / rate) ** 2 / 9 + (u.a / f.gram) ** 2 - x.a / f.gram) / f.hour,
        )
        scenarios = od.Scenarios(state={"a": f.gram}, params={"k": 0.7 / f.hour}, time=given["start"])
        plan = od.plan(scenarios, problem, method=method)
        return [plan.cost, *plan.controls["pump"] / rate, *plan.controls["a"] / f.gram]

    np.testing.assert_allclose(run(frame), run(Frame()), atol=2e-3)


def test_a_record_puts_entries_at_its_start_and_now():
    table = pd.DataFrame({"time": np.arange(10) * 0.1, "y": np.arange(10.0), "dose": 1.0})
    record = od.read_record(table).since(0.1 + 0.2 + 1e-16).at(0.6)
    np.testing.assert_array_equal(record.measurements("y").values, [3, 4, 5, 6])
    assert {record.start, record.now} <= set(record.doses("dose").times)


def test_times_that_truly_differ_stay_apart():
    body = od.System(lambda t, x, u, p: {"a": 0}, states=["a"], step=1)
    for start, gap in [(0, 1e-9), (1.7e9, 1e-3)]:
        doses, times = {"a": od.Doses([start + 1], [5])}, start + np.array([1, 1 + gap, 24])
        assert list(od.simulate(body, initial={"a": 0}, doses=doses, start=start, times=times)["a"]) == [0, 5, 5]
    with pytest.raises(od.DataError, match="nearer origin"):
        od.Steps(1.7e9 + 1e-6 * np.arange(1000), np.arange(1000))
