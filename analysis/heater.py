"""The `tclab` model's forecasts of a real board, with its process noise, without, and with a dead time.

    python -m analysis.heater [--choices N]

The model was tuned on the first 400 s of steps.csv. Nothing that is scored here lies in them.
"""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import odeplan as od
from analysis.saving import save
from odeplan.models import tclab

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data" / "tclab"
TUNED_UNTIL, ROWS, LEAD = 400, 30, 50
SYSTEMS = {
    "with noise": tclab.system,
    "without": od.System(
        tclab.dynamics,
        states=tclab.system.states,
        params=[name for name in tclab.system.params if name != "drift"],
        inputs=tclab.system.inputs,
        step=tclab.system.step,
    ),
    "with a dead time": od.System(
        tclab.dynamics,
        states=tclab.system.states,
        params=[*tclab.system.params, "dead_time"],
        inputs=tclab.system.inputs,
        noise=lambda t, x, u, p: {"H1": p.drift, "H2": p.drift},
        routes=dict.fromkeys(tclab.system.inputs, od.Route(lag="dead_time")),
        step=tclab.system.step,
    ),
}
DEAD_TIME = (4, 0.6)  # its prior: the median in seconds, and the sd of the logarithm


@dataclass(frozen=True)
class Case:
    """Learn from the temperatures in the rows `seen` up to `now`, and forecast those of all rows up to `end`."""

    study: str
    table: pd.DataFrame
    seen: pd.Index
    now: float
    end: float

    def record(self, now: float) -> od.Record:
        """The heaters' settings are always known, and they were off before the run."""
        table = pd.concat([pd.DataFrame({"time_s": [-600], "Q1": 0, "Q2": 0}, index=[-1]), self.table])
        table.loc[(table.time_s <= self.now) & ~table.index.isin(self.seen), tclab.measured] = np.nan
        for name in tclab.system.inputs:
            table[name] = table[name].mask(table[name].diff() == 0)
        return od.read_record(table, now=now).since(self.table.time_s.min())


def cases(choices: int) -> Iterator[Case]:
    """Random choices of a few early rows, and then origins that roll through both runs."""
    steps, other = pd.read_csv(DATA / "steps.csv"), pd.read_csv(DATA / "random_steps.csv")
    for seed in range(choices):
        seen = steps[steps.time_s <= TUNED_UNTIL].sample(ROWS, random_state=seed).index
        yield Case(f"steps.csv, {ROWS} rows", steps, seen, TUNED_UNTIL, steps.time_s.max())
    for seed in range(choices):
        seen = other[other.time_s <= TUNED_UNTIL].sample(ROWS, random_state=seed).index
        yield Case(f"random_steps.csv, {ROWS} rows", other, seen, TUNED_UNTIL, other.time_s.max())
    for study, table, every, first in (("steps.csv", steps, 5, TUNED_UNTIL), ("random_steps.csv", other, 2, 200)):
        for now in range(first, 600, LEAD):
            yield Case(f"{study}, rolling", table, table.index[::every], now, min(now + LEAD, table.time_s.max()))


def score(case: Case, system: od.System, seed: int) -> pd.DataFrame:
    """One row a forecast. A fit that is in doubt counts like any other."""
    with warnings.catch_warnings(record=True, action="always", category=od.OdeplanWarning) as doubts:
        with mock.patch.dict(tclab.PRIORS, dead_time=DEAD_TIME):
            model = tclab.model(case.record(case.now), system)
        idata = od.sample(400, tune=2000, model=model, random_seed=seed, progressbar=False)
    rows = forecasts(case.record(case.end).since(case.now), system, idata, seed)
    return rows.assign(study=case.study, fit=seed, doubted=bool(doubts))


def forecasts(later: od.Record, system: od.System, idata: xr.DataTree, seed: int) -> pd.DataFrame:
    """For each reading after the start of `later`, the median forecast's error and the chance of a lower reading."""
    draws = {name: idata.posterior[name].stack(scenario=("chain", "draw")) for name in ("ode_state", "ode_params")}
    sd, parts = idata.posterior["error"].values.reshape(-1, 1), []
    for sensor in tclab.measured:
        readings = later.measurements(sensor)
        times, values = (each[readings.times > later.start] for each in (readings.times, readings.values))
        paths = od.simulate(
            system,
            params=dict(zip(system.params, draws["ode_params"].values, strict=True)),
            initial=dict(zip(system.states, draws["ode_state"].values[0], strict=True)),
            inputs={name: later.steps(name) for name in system.inputs},
            start=later.start,
            times=times,
            random_seed=seed,
        )[sensor].values
        error, pit = np.median(paths, axis=0) - values, stats.norm.cdf(values, paths, sd).mean(axis=0)
        parts.append(pd.DataFrame({"sensor": sensor, "error": error, "pit": pit}))
    return pd.concat(parts)


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    """The RMSE of all forecasts, its range over the fits, and the share of readings in the 90% band."""
    rows = rows.assign(square=rows.error**2, covered=rows.pit.between(0.05, 0.95))
    groups = rows.groupby(["study", "model"])
    fits = rows.groupby(["study", "model", "fit"]).agg(square=("square", "mean"), doubted=("doubted", "any"))
    each_fit = fits.groupby(["study", "model"])
    return pd.DataFrame(
        {
            "fits": each_fit.size(),
            "doubted": each_fit.doubted.sum(),
            "rmse": groups.square.mean() ** 0.5,
            "least": each_fit.square.min() ** 0.5,
            "most": each_fit.square.max() ** 0.5,
            "coverage": groups.covered.mean(),
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--choices", type=int, default=5, help="how many random choices of rows")
    rows = pd.concat(
        score(case, system, seed).assign(model=name)
        for seed, case in enumerate(cases(parser.parse_args().choices))
        for name, system in SYSTEMS.items()
    )
    results = ROOT / "analysis" / "results"
    results.mkdir(exist_ok=True)
    save(results / "heater.csv", rows.to_csv(index=False))
    print(summarise(rows).round(2).to_string())
    print((rows.groupby(["study", "model", "sensor"]).error.agg(lambda e: (e**2).mean() ** 0.5)).round(2).to_string())


if __name__ == "__main__":
    main()
