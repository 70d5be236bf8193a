"""Random linear-Gaussian problems, whose least cost under sampled readings and held inputs is known exactly."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import expm

import odeplan as od
from analysis.feedback.simulator import Array, Meter, Plant, Values, follow
from analysis.glucose import tables
from analysis.glucose.study import Study

SEEDS = range(50_000, 50_040)
EVERY, INTERVALS, EFFORT = 0.2, 20, 0.1


@dataclass(frozen=True)
class Linear:
    """dx = (A x + B u) dt + `noise` dW from x ~ N(`mean`, 0.5² I), at the cost |x|² + `EFFORT` u².

    The first `measured` states are read at each control node, and known `late` nodes after.
    """

    a: Array
    b: Array
    noise: Array
    mean: Array
    measured: int
    sd: float
    late: int = 0

    @classmethod
    def draw(cls, seed: int, late: int = 0) -> "Linear":
        """One to four states by turns, of which up to half are read. About half of the plants are unstable."""
        rng, size = np.random.default_rng(seed), 1 + seed % 4
        a = rng.normal(0, 1 / np.sqrt(size), (size, size)) + np.eye(size, k=1)
        a += (rng.uniform(-0.7, 0.7) - np.linalg.eigvals(a).real.max()) * np.eye(size)
        b = rng.choice([-1, 1], size) * rng.uniform(0.5, 1.5, size)
        return cls(
            a, b, rng.uniform(0.1, 0.5, size), rng.normal(0, 1, size), (size + 1) // 2, rng.uniform(0.05, 0.4), late
        )

    @property
    def names(self) -> list[str]:
        return [f"x{k}" for k in range(len(self.a))]

    def slope(self, x: Any, u: Any) -> dict[str, Any]:
        rows = zip(self.names, self.a.tolist(), self.b.tolist(), strict=True)
        return {name: sum(c * x[k] for c, k in zip(row, self.names, strict=True)) + b * u["u"] for name, row, b in rows}

    def cost(self, x: Any, u: Any) -> Any:
        return sum(x[name] ** 2 for name in self.names) + EFFORT * u["u"] ** 2

    def start(self, size: int, rng: np.random.Generator) -> Values:
        return {name: rng.normal(mean, 0.5, size) for name, mean in zip(self.names, self.mean, strict=True)}

    def problem(self) -> od.Problem:
        noise = dict(zip(self.names, self.noise.tolist(), strict=True))
        system = od.System(
            lambda t, x, u, p: self.slope(x, u), states=self.names, inputs=["u"], noise=lambda *_: noise, step=EVERY / 8
        )
        sensor = od.Sensor(every=EVERY, sd=self.sd, delay=self.late * EVERY)
        return od.Problem(
            system,
            horizon=EVERY * INTERVALS,
            intervals=INTERVALS,
            controls={"u": (None, None)},
            running_cost=lambda t, x, u, p: self.cost(x, u),
            sensors=dict.fromkeys(self.names[: self.measured], sensor),
        )

    def plant(self) -> Plant:
        meters = dict.fromkeys(self.names[: self.measured], Meter(EVERY * np.arange(1, INTERVALS), self.sd))
        noise = dict(zip(self.names, self.noise, strict=True))
        return Plant(
            lambda t, x, u: self.slope(x, u), lambda t, x, u: self.cost(x, u), EVERY / 10, meters, lambda *_: noise
        )

    def least_cost(self) -> float:
        """By the separation theorem: the cost if the state were known, and that of the Kalman filter's errors."""
        size, h = len(self.a), EVERY / 200
        joint = np.block([[self.a, self.b[:, None]], [np.zeros((1, size + 1))]])
        weights, noise, stage, wander = np.diag([*[1.0] * size, EFFORT]), np.zeros((size, size)), 0 * joint, 0.0
        for flow in (expm(joint * h * (k + 0.5)) for k in range(200)):  # the midpoint rule within one interval
            gained = h * flow[:size, :size] @ np.diag(self.noise**2) @ flow[:size, :size].T
            stage, wander, noise = (
                stage + h * flow.T @ weights @ flow,
                wander + h * np.trace(noise + gained / 2),
                noise + gained,
            )
        step = expm(joint * EVERY)[:size]
        a, c = step[:, :size], np.eye(size)[: self.measured]
        filtered = [0.25 * np.eye(size)]
        for _ in range(INTERVALS - 1):
            ahead = a @ filtered[-1] @ a.T + noise
            filtered.append(
                ahead - ahead @ c.T @ np.linalg.solve(c @ ahead @ c.T + self.sd**2 * np.eye(len(c)), c @ ahead)
            )
        value, total = np.zeros((size, size)), INTERVALS * wander
        for k in reversed(range(INTERVALS)):
            error = filtered[max(k - self.late, 0)]
            for _ in range(min(k, self.late)):
                error = a @ error @ a.T + noise
            q = stage + step.T @ value @ step
            regret = np.outer(q[-1, :size], q[-1, :size]) / q[-1, -1]
            total, value = total + np.trace(value @ noise) + np.trace(regret @ error), q[:size, :size] - regret
        return float(total + self.mean @ value @ self.mean + 0.25 * np.trace(value))


def over_optimum(seed: int, *, runs: int, late: int = 0) -> dict[str, Any]:
    """The rule's mean cost in `runs` fresh runs, over the least possible."""
    case, rng = Linear.draw(seed, late), np.random.default_rng([seed, 1])
    plan = od.plan(od.Scenarios(state=case.start(1000, rng)), case.problem(), random_seed=rng)
    costs = follow(plan.act, plan.times, case.plant(), case.start(runs, rng), rng).costs / case.least_cost()
    return {"states": len(case.a), "ratio": costs.mean(), "error": costs.std() / np.sqrt(runs)}


def report(study: Study) -> str:
    results = study.run("linear", over_optimum, SEEDS, {"runs": 40_000})
    rows = []
    for size in range(1, 5):
        ratios = [each["ratio"] for each in results.values.values() if each["states"] == size]
        rows += [[str(size), str(len(ratios)), f"{np.mean(ratios):.3f}", f"{max(ratios):.3f}"]] if ratios else []
    error = max(each["error"] for each in results.values.values())
    table = tables.markdown(["states", "problems", "mean cost over the optimum", "worst"], rows)
    return f"{table}\n\nEach ratio has a standard error of at most {error:.3f}. Failed: {len(results.failures)}."
