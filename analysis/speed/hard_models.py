"""Posteriors that are far from a Gaussian: thin curved ridges, and subjects under a common prior."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import odeplan as od
from odeplan.models import theophylline

DATA = Path(__file__).parents[3] / "shared" / "data"
DECAY = od.System(lambda t, x, u, p: {"a": -p.rate * x.a}, states=["a"], params=["rate"], step=0.1)
TIMES = np.arange(1, 11) / 2


def soil_carbon() -> pm.Model:
    """Two pools that feed one another, of which only the released total is seen."""
    table = pd.read_csv(next((DATA / "soil-carbon").glob("*.csv")))
    pools = od.System(
        lambda t, x, u, p: {"C1": p.a12 * p.k2 * x.C2 - p.k1 * x.C1, "C2": p.a21 * p.k1 * x.C1 - p.k2 * x.C2},
        states=["C1", "C2"],
        params=["k1", "k2", "a12", "a21"],
        step=0.2,
    )
    with pm.Model() as model:
        rates, share = {name: pm.HalfNormal(name, 1) for name in pools.params}, pm.Beta("gamma", 10, 1)
        path = od.trajectory(
            pools, params=rates, initial={"C1": 7.7 * share, "C2": 7.7 * (1 - share)}, start=0, times=table.iloc[:, 0]
        )
        pm.Normal("co2", 7.7 - path["C1"] - path["C2"], pm.HalfCauchy("sigma", 1), observed=table.iloc[:, 1].to_numpy())
    return model


def two_rates() -> pm.Model:
    """Only their sum is seen, and sharply."""
    with pm.Model() as model:
        rate = pm.LogNormal("first", -1, 1) + pm.LogNormal("second", -1, 1)
        path = od.trajectory(DECAY, params={"rate": rate}, initial={"a": 1}, start=0, times=TIMES)
        pm.Normal("y", path["a"], 0.002, observed=np.exp(-0.8 * TIMES))
    return model


def one_reading_each(count: int = 30) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's time, and its logarithm of the level then."""
    rng = np.random.default_rng(0)
    times = rng.uniform(0.5, 2, count)
    return times, rng.normal(-rng.lognormal(-0.5, 0.3, count) * times, 0.25)


def thirty_subjects() -> pm.Model:
    """In the centred form. The data say so little of each subject that the spread may well be near zero."""
    times, values = one_reading_each()
    with pm.Model() as model:
        rates = pm.LogNormal("rate", pm.Normal("typical", 0, 1), pm.HalfNormal("spread", 0.5), shape=len(times))
        subjects = {k: {"start": 0, "times": [time]} for k, time in enumerate(times)}
        path = od.population(DECAY, subjects, params={"rate": rates}, initial={"a": 1})
        pm.Normal("y", pm.math.log(path["a"]), 0.25, observed=values)
    return model


def oral_population(table: pd.DataFrame, *, closed_form: bool = False) -> pm.Model:
    """`theophylline` for the rows of a table with the columns Subject, Dose, Time and conc, in order of subject."""
    subjects = {
        name: {"start": 0, "times": rows.Time, "doses": {"gut": od.Doses([0], [rows.Dose.iloc[0]])}}
        for name, rows in table.groupby("Subject", sort=False)
    }
    like = theophylline.system
    system = od.System(theophylline.dynamics, states=like.states, params=like.params)
    with pm.Model() as model:
        own = {}
        for name, (median, sd) in theophylline.PRIORS.items():
            typical, spread = (
                pm.Normal(f"typical_{name}", np.log(median), sd),
                pm.LogNormal(f"spread_{name}", -1.2, 0.6),
            )
            own[name] = pm.LogNormal(name, typical, spread, shape=len(subjects))
        if closed_form:
            absorption, clearance, volume = (each[pd.factorize(table.Subject)[0]] for each in own.values())
            level = _bateman(table.Dose.to_numpy(), table.Time.to_numpy(), absorption, clearance, volume)
        else:
            level = od.population(system, subjects, params=own, initial={"gut": 0, "C": 0})["C"]
        floor, share = theophylline.error_scales()
        pm.Normal("conc", level, pm.math.sqrt(floor**2 + (share * level) ** 2), observed=table.conc.to_numpy())
    return model


def _bateman(dose: Any, time: Any, absorption: Any, clearance: Any, volume: Any) -> Any:
    rate = clearance / volume
    return dose * absorption / volume / (absorption - rate) * (np.exp(-rate * time) - np.exp(-absorption * time))


def simulated_subjects(count: int) -> pd.DataFrame:
    """Six samples each, from the closed form."""
    rng = np.random.default_rng(0)
    absorption, clearance, volume = rng.lognormal(np.log([[1.5], [0.04], [0.46]]), [[0.5], [0.3], [0.15]], (3, count))
    times = np.array([[0.5], [1], [2], [4], [9], [24]]) * rng.uniform(0.8, 1.2, (6, count))
    level = _bateman(5, times, absorption, clearance, volume)
    conc = rng.normal(level, np.hypot(0.3, 0.1 * level))
    return pd.DataFrame(
        {"Subject": np.arange(count).repeat(6), "Dose": 5.0, "Time": times.T.ravel(), "conc": conc.T.ravel()}
    )


MODELS: dict[str, Callable[[], pm.Model]] = {
    "two rates": two_rates,
    "soil carbon": soil_carbon,
    "30 subjects": thirty_subjects,
    "theophylline": lambda: oral_population(pd.read_csv(DATA / "theophylline" / "theoph.csv")),
    "200 subjects": lambda: oral_population(simulated_subjects(200)),
}
