"""Whether `theophylline` forecasts its twelve subjects better with a lag that is learned."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
from scipy import special, stats

import odeplan as od
from analysis.records.common import parser
from analysis.records.theophylline import records
from odeplan.models import theophylline

LAG = (0.15, 0.7)  # its prior: the median in hours, and the sd of the logarithm
WITH_LAG = od.System(
    theophylline.dynamics,
    states=theophylline.system.states,
    params=[*theophylline.system.params, "lag"],
    routes={"gut": od.Route(lag="lag")},
    step=theophylline.system.step,
)


def scores(record: od.Record, system: od.System, now: float, seed: int) -> dict[str, float]:
    """Of the samples after `now`, from those before: the mean squared error, and the mean log density."""
    priors = {name: each for name, each in (theophylline.PRIORS | {"lag": LAG}).items() if name in system.params}
    with (
        mock.patch.multiple(theophylline, system=system, PRIORS=priors),
        warnings.catch_warnings(record=True) as caught,
    ):
        idata = od.sample(model=theophylline.model(record.at(now)), random_seed=seed, progressbar=False)
    draws, (times, values) = (
        {name: idata.posterior[name].values.ravel() for name in [*priors, "error_floor", "error_share"]},
        record.events("conc"),
    )
    given = {
        "initial": {"gut": 0, "C": 0},
        "doses": {"gut": record.doses("dose")},
        "start": 0,
        "times": times[times > now],
    }
    paths = od.simulate(system, params={name: draws[name] for name in priors}, **given)["C"].values
    sds = np.hypot(draws["error_floor"][:, None], draws["error_share"][:, None] * paths)
    densities = special.logsumexp(stats.norm.logpdf(values[times > now], paths, sds), axis=0) - np.log(len(paths))
    return {
        "square": np.mean((np.median(paths, axis=0) - values[times > now]) ** 2),
        "log score": densities.mean(),
        "doubted": bool(caught),
    }


def main() -> None:
    options = parser(__doc__, "theophylline").parse_args()
    table = pd.DataFrame(
        {"now": now, "model": name} | scores(record, system, now, options.seed)
        for record in records(pd.read_csv(options.data / "theoph.csv")).values()
        for now in (1.5, 4.5)
        for name, system in {"without": theophylline.system, "with a lag": WITH_LAG}.items()
    )
    means = table.groupby(["now", "model"]).mean()
    print(means.assign(rmse=means.pop("square") ** 0.5).round(3).to_string())
    for now, rows in table.groupby("now"):
        gain = np.diff(rows["log score"].values.reshape(-1, 2))
        print(f"From {now} h, the lag gains {gain.mean():.3f} ± {stats.sem(gain, axis=None):.3f} in the log score.")


if __name__ == "__main__":
    main()
