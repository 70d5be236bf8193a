"""The cascaded tanks benchmark: learn from the estimation run, and simulate the validation run freely."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.optimize import least_squares

import odeplan as od
from analysis.records.common import FIGURES, parser
from analysis.saving import save_figure
from odeplan.models import tanks

Array = NDArray[np.float64]

LEAD_IN, SUBSETS = 50, 10  # the benchmark allows the first 50 outputs for setting the initial state


def learn(table: pd.DataFrame, samples: int, rng: np.random.Generator) -> xr.DataTree:
    """The posterior from a random choice of the estimation run's levels. The pump's input is known throughout."""
    kept = table.index.isin(rng.choice(len(table), samples, replace=False))
    record = od.read_record(pd.DataFrame({"time (s)": table.t, "pump": table.uEst, "level": table.yEst.where(kept)}))
    file = od.ModelFile.load(tanks)
    return od.sample(model=file.model(file.prepare(record)), random_seed=rng, progressbar=False)


def simulated(table: pd.DataFrame, idata: xr.DataTree) -> Array:
    """The mean of the validation run's readings over the posterior."""
    draws = xr.Dataset({name: idata.posterior[name] for name in tanks.system.params}).isel(draw=slice(None, None, 20))

    def readings(params: dict[str, Array], initial: Array, times: Array) -> Array:
        path = od.simulate(
            tanks.system,
            params=params,
            initial=dict(zip(tanks.system.states, initial, strict=True)),
            inputs={"pump": od.Steps(table.t, table.uVal)},
            start=0,
            times=times,
        )
        return np.minimum(path["lower"], tanks.BRIM).mean("scenario").values

    params, first = {name: draws[name].values.ravel() for name in tanks.system.params}, table[:LEAD_IN]
    initial = least_squares(lambda x: readings(params, x, first.t) - first.yVal, [5, 5], bounds=(0, tanks.BRIM)).x
    return readings(params, initial, table.t)


def main() -> None:
    options = parser(__doc__, "cascaded-tanks").parse_args()
    table, rng = pd.read_csv(options.data / "cascaded_tanks.csv"), np.random.default_rng(options.seed)
    figure, rows = Figure(figsize=(8, 3), layout="constrained"), []
    axes = figure.subplots()
    axes.plot(table.t, table.yVal, color="black", linewidth=1, label="measured")
    for samples, repeats in ((100, SUBSETS), (len(table), 1)):
        for repeat in range(repeats):
            with warnings.catch_warnings(record=True, action="always", category=od.OdeplanWarning) as doubts:
                idata = learn(table, samples, rng)
            levels = simulated(table, idata)
            rmse = np.sqrt(np.mean((levels - table.yVal) ** 2))
            rows.append({"samples": samples, "rmse (V)": rmse, "doubted": bool(doubts)})
            if repeat == 0:
                axes.plot(table.t, levels, linewidth=1, label=f"learned from {samples} samples")
    axes.set(xlabel="time (s)", ylabel="lower level (V)")
    figure.legend(ncols=3, loc="outside upper center", frameon=False)
    save_figure(FIGURES / "tanks.png", figure, dpi=110)
    scores = pd.DataFrame(rows)
    print(scores.round(3), scores.groupby("samples")["rmse (V)"].agg(["median", "min", "max"]).round(3), sep="\n\n")


if __name__ == "__main__":
    main()
