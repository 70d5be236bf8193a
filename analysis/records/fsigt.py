"""Bergman's minimal model in its first use: insulin sensitivity from an intravenous glucose tolerance test."""

import numpy as np
import pymc as pm
import xarray as xr

import odeplan as od
from analysis.records.common import parser

MIXED = 8  # minutes until the injected glucose has spread, which one compartment cannot describe


def dynamics(t: od.Expression, x: od.Symbols, u: od.Symbols, p: od.Symbols) -> dict[str, od.Expression]:
    """The measured insulin drives its action X. Gb and Ib are the fasting values."""
    return {"G": -p.SG * (x.G - p.Gb) - x.X * x.G, "X": p.p2 * (p.SI * (u.insulin - p.Ib) - x.X)}


system = od.System(dynamics, states=["G", "X"], params=["SG", "p2", "SI", "Gb", "Ib"], inputs=["insulin"], step=1)


def model(record: od.Record) -> pm.Model:
    """Wide priors. The size of the dose is unknown, so the glucose at time 0 is learned."""
    glucose = record.since(MIXED).measurements("glucose")
    fasting = {"Gb": record.events("glucose")[1][0], "Ib": record.events("insulin")[1][0]}
    medians = {"SG": 0.01, "p2": 0.03, "SI": 3e-4}
    with pm.Model() as person:
        path = od.trajectory(
            system,
            params=fasting | {name: pm.LogNormal(name, np.log(median), 1) for name, median in medians.items()},
            initial={"G": pm.Normal("G0", 300, 60), "X": 0},
            inputs={"insulin": record.ramps("insulin")},
            start=0,
            times=glucose.times,
        )
        pm.Normal("glucose", path["G"], pm.LogNormal("sd", np.log(4), 0.7), observed=glucose.values)
    return person


def fit(record: od.Record, seed: int) -> xr.DataTree:
    """The posterior."""
    return od.sample(2000, model=model(record), random_seed=seed, progressbar=False)


def main() -> None:
    options = parser(__doc__, "fsigt").parse_args()
    posterior = fit(od.read_record(options.data / "fsigt.csv"), options.seed).posterior
    for name in ("SG", "p2", "SI", "G0", "sd"):
        print("{}: {:.3g} (90% from {:.3g} to {:.3g})".format(name, *np.quantile(posterior[name], [0.5, 0.05, 0.95])))


if __name__ == "__main__":
    main()
