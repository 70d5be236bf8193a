"""Klatt and Engell's stirred reactor with the numbers of do-mpc's example: a rule against multi-stage MPC.

Two rate constants are uncertain. The product and both temperatures are read at each step, and the reactant never is.
"""

import time
import warnings
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

import odeplan as od
from analysis.feedback.simulator import Act, Array, Meter, Plant, Values, follow
from analysis.glucose import tables
from analysis.glucose.methods import doubts
from analysis.glucose.study import Study

SEEDS, RISK, DRAWS = range(52_000, 52_024), 0.01, 20_000
EVERY, STEPS, TARGET, SPREAD = 0.005, 40, 0.6, 0.05  # hours; mol/L; the sd of each factor's logarithm
START = {"a": (0.8, 0.05), "b": (0.5, 0.01), "T": (134.14, 0.2), "jacket": (130.0, 0.2)}  # means and sds
READ = {"b": 0.01, "T": 0.2, "jacket": 0.2}
BOUNDS = {"a": (0.1, 2.0), "b": (0.1, 2.0), "T": (50.0, 140.0), "jacket": (50.0, 140.0)}
LIMITS = {"flow": (5.0, 100.0), "heat": (-8500.0, 0.0)}
SCALES, CHANGES, PREVIOUS = {"flow": 100.0, "heat": 2000.0}, {"flow": 0.1, "heat": 1e-3}, {"flow": 20.0, "heat": 0.0}
FACTORS, EDGES = ("beta", "gamma"), EVERY * np.arange(STEPS + 1)


def slope(x: Any, u: Any, p: Any, exp: Any = np.exp) -> dict[str, Any]:
    """A turns into the product B, B into a waste, and two A into another."""
    kelvin = x["T"] + 273.15
    rate, side = 1.287e12 * exp(-9758.3 / kelvin), p["gamma"] * 9.043e9 * exp(-8560 / kelvin) * x["a"] ** 2
    made, lost, cooling = p["beta"] * rate * x["a"], rate * x["b"], 4032 * 0.215 * (x["T"] - x["jacket"])
    return {
        "a": u["flow"] * (5.1 - x["a"]) - made - side,
        "b": made - lost - u["flow"] * x["b"],
        "T": (11 * lost + 41.85 * side - 4.2 * made - cooling / 10.01) / (0.9342 * 3.01) + u["flow"] * (130 - x["T"]),
        "jacket": (u["heat"] + cooling) / 10,
    }


def draws(size: int, rng: np.random.Generator) -> tuple[Values, Values]:
    """The factors, and the state at the start."""
    return {k: rng.lognormal(0, SPREAD, size) for k in FACTORS}, {
        k: rng.normal(*each, size) for k, each in START.items()
    }


def problem() -> od.Problem:
    system = od.System(lambda t, x, u, p: slope(x, u, p), states=START, params=FACTORS, inputs=LIMITS, step=EVERY / 2)
    return od.Problem(
        system,
        grid=EDGES,
        controls=LIMITS,
        bounds=BOUNDS,
        running_cost=lambda t, x, u, p: (x.b - TARGET) ** 2 / EVERY,
        terminal_cost=lambda t, x, p: (x.b - TARGET) ** 2,
        rate_costs={name: weight * EVERY / SCALES[name] ** 2 for name, weight in CHANGES.items()},
        previous=PREVIOUS,
        sensors={name: od.Sensor(every=EVERY, sd=sd) for name, sd in READ.items()},
    )


def scored(act: Act, runs: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The cost of each of so many new reactors, and whether it left its bounds."""
    p, initial = draws(runs, rng)
    plant = Plant(
        slope=lambda t, x, u: slope(x, u, p),
        running_cost=lambda t, x, u: (x["b"] - TARGET) ** 2 / EVERY,
        step=EVERY / 25,
        meters={name: Meter(EDGES[1:-1], sd) for name, sd in READ.items()},
        terminal_cost=lambda x: (x["b"] - TARGET) ** 2,
        broken=lambda t, x: np.any([(x[k] < low) | (x[k] > high) for k, (low, high) in BOUNDS.items()], axis=0),
    )
    with doubts():
        outcome = follow(act, EDGES, plant, initial, rng)
    changes = {name: np.diff(each, prepend=PREVIOUS[name]) / SCALES[name] for name, each in outcome.controls.items()}
    return outcome.costs + sum(CHANGES[name] * (each**2).sum(axis=1) for name, each in changes.items()), outcome.broken


@cache
def planned() -> tuple[od.Plan, float]:
    """The rule, and the seconds that it takes once its kernels are compiled."""
    params, state = draws(DRAWS, np.random.default_rng(0))
    for _ in range(2):
        began = time.perf_counter()
        plan = od.plan(od.Scenarios(params=params, state=state), problem(), risk=RISK, random_seed=0, cores=1)
    return plan, time.perf_counter() - began


class MultiStage:
    """do-mpc's controller as its example sets it up, with nine branches, fed by its moving-horizon estimator."""

    def __init__(self) -> None:
        from do_mpc.model import Model

        model = Model("continuous")
        kinds = {"_x": START, "_u": LIMITS, "_p": FACTORS}
        x, u, p = ({name: model.set_variable(kind, name) for name in names} for kind, names in kinds.items())
        for name, each in slope(x, u, p, ca.exp).items():
            model.set_rhs(name, each)
        for name, each in ({name: x[name] for name in READ} | u).items():
            model.set_meas(f"read_{name}", each, meas_noise=name in READ)
        model.setup()
        self.mpc, self.mhe = self._controller(model), self._estimator(model)
        self.state, self.given = np.array([mean for mean, _ in START.values()]), np.array([*PREVIOUS.values()])
        for each in (self.mpc, self.mhe):
            each.x0, each.u0 = self.state, self.given
            each.set_initial_guess()
        self.unsolved = 0

    def __call__(self, now: float, readings: dict[str, tuple[Array, Array]]) -> dict[str, float]:
        if step := round(now / EVERY):
            self.state = self.mhe.make_step(np.append([readings[name][1][0, step - 1] for name in READ], self.given))
            self.unsolved += not self.mhe.solver_stats["success"]
        self.given = self.mpc.make_step(self.state).ravel()
        self.unsolved += not self.mpc.solver_stats["success"]
        return dict(zip(LIMITS, self.given.tolist(), strict=True))

    def _controller(self, model: Any) -> Any:
        from do_mpc.controller import MPC

        mpc = MPC(model)
        mpc.settings.n_horizon, mpc.settings.n_robust, mpc.settings.t_step = 20, 1, EVERY
        mpc.settings.collocation_ni = 2
        mpc.settings.supress_ipopt_output()
        mpc.set_objective(lterm=(model.x["b"] - TARGET) ** 2, mterm=(model.x["b"] - TARGET) ** 2)
        mpc.set_rterm(**CHANGES)
        self._scale(mpc)
        for kind, limits in (("_x", BOUNDS | {"T": (BOUNDS["T"][0], np.inf)}), ("_u", LIMITS)):
            for name, (low, high) in limits.items():
                mpc.bounds["lower", kind, name], mpc.bounds["upper", kind, name] = low, high
        mpc.set_nl_cons("T", model.x["T"], ub=BOUNDS["T"][1], soft_constraint=True, penalty_term_cons=1e2)
        mpc.set_uncertainty_values(**{name: np.exp([0, 2 * SPREAD, -2 * SPREAD]) for name in FACTORS})
        mpc.setup()
        return mpc

    def _estimator(self, model: Any) -> Any:
        """The weights are inverse variances. Of windows of 1, 5 and 10 steps, the first did best on other reactors."""
        from do_mpc.estimator import MHE

        mhe = MHE(model, list(FACTORS))
        mhe.settings.n_horizon, mhe.settings.t_step, mhe.settings.meas_from_data = 1, EVERY, True
        mhe.settings.supress_ipopt_output()
        sds = [sd for _, sd in START.values()], list(READ.values()), [SPREAD] * len(FACTORS)
        mhe.set_default_objective(*(np.diag(np.array(each) ** -2.0) for each in sds))
        self._scale(mhe)
        mhe.setup()
        mhe.p_est0 = np.ones(len(FACTORS))
        return mhe

    @staticmethod
    def _scale(solver: Any) -> None:
        for kind, scales in (("_x", {"T": 100, "jacket": 100}), ("_u", SCALES)):
            for name, scale in scales.items():
                solver.scaling[kind, name] = scale


def one_reactor(seed: int) -> dict[str, Any]:
    """Both controllers on the same reactor, with the same errors in its readings."""
    with warnings.catch_warnings(action="ignore"):  # do-mpc's, about its own source and optional features
        rival = MultiStage()
    plan, found = planned()[0], {}
    for name, act in {"odeplan": plan.act, "do-mpc": rival}.items():
        spent = []

        def timed(now: float, readings: Any, act: Any = act, spent: list[float] = spent) -> Any:
            began = time.perf_counter()
            controls = act(now, readings)
            spent.append(time.perf_counter() - began)
            return controls

        costs, broken = scored(timed, 1, np.random.default_rng(seed))
        found[name] = {"cost": costs[0], "broken": broken[0], "seconds": sum(spent)}
    return found | {"unsolved": rival.unsolved}


def report(study: Study) -> str:
    results, (plan, seconds) = study.run("reactor", one_reactor, SEEDS, {}), planned()
    runs, rows = list(results.values.values()), []
    for name in ("odeplan", "do-mpc"):
        costs, broken, spent = ([each[name][key] for each in runs] for key in ("cost", "broken", "seconds"))
        rows.append(
            [
                name,
                tables.mean(costs).text(".4f"),
                f"{sum(broken)} of {len(runs)}",
                f"{1e3 * np.median(spent) / STEPS:.3g}",
            ]
        )
    saved = tables.mean([each["odeplan"]["cost"] - each["do-mpc"]["cost"] for each in runs]).text("+.4f")
    costs, broken = scored(plan.act, DRAWS, np.random.default_rng([study.first_seed, 1]))
    return (
        f"{tables.markdown(['controller', 'cost', 'runs with a violation', 'ms a step'], rows)}\n\n"
        f"odeplan less do-mpc: {saved}. Unsolved steps of do-mpc: {sum(each['unsolved'] for each in runs)}. "
        f"Failed runs: {len(results.failures)}.\n\nThe rule took {seconds:.1f} s. On {DRAWS} more reactors it costs "
        f"{costs.mean():.4f}, and {broken.mean():.3%} leave their bounds. {plan.certificate}"
    )
