"""Forecasts of three people's sensor glucose by `t1d`, with and without its process noise."""

import functools
import itertools
from types import SimpleNamespace

import numpy as np
import pandas as pd

import odeplan as od
from analysis.records.common import RESULTS, parser
from analysis.saving import save
from odeplan.models import t1d

PEOPLE = ("2308", "2306", "2307")  # the model was tuned on the first alone
_BLOCK, _RESAMPLES = 360, 2000


def without_noise() -> SimpleNamespace:
    """The same model file as an ODE. The noise's scales stay as unknowns that nothing depends on."""
    names = {kind: getattr(t1d.system, kind) for kind in ("states", "params", "inputs", "step")}
    system = od.System(t1d.dynamics, **names)
    model = functools.partial(t1d.model, system=system)
    return SimpleNamespace(**vars(t1d) | {"system": system, "model": model})


def gain_interval(forecasts: pd.DataFrame, rng: np.random.Generator) -> str:
    """A 90% interval of the share by which the RMSE is below the held value's, from resampled blocks of six hours."""
    squares = forecasts[["forecast", "held"]].sub(forecasts.observed, axis=0) ** 2
    blocks = squares.groupby(forecasts.origin // _BLOCK).sum().to_numpy()
    model, held = blocks[rng.integers(len(blocks), size=(_RESAMPLES, len(blocks)))].sum(axis=1).T
    return "{:.0%} to {:.0%}".format(*np.quantile(1 - np.sqrt(model / held), [0.05, 0.95]))


def main() -> None:
    flags = parser(__doc__, "t1d-record")
    flags.add_argument("--people", nargs="+", default=PEOPLE, choices=PEOPLE)
    flags.add_argument("--origins", type=int, default=117)
    options = flags.parse_args()
    RESULTS.mkdir(parents=True, exist_ok=True)
    # The ODE is fitted anew at almost every origin, which is slow, so it gets every fourth of them.
    variants = {"noise": (t1d, options.origins), "ode": (without_noise(), (options.origins + 3) // 4)}
    hours = {}
    for (variant, (module, origins)), person in itertools.product(variants.items(), options.people):
        record = od.read_record(options.data / f"uom_{person}.csv")
        result = od.check_forecasts(module, record, origins=origins, random_seed=options.seed)
        save(RESULTS / f"sensors-{person}-{variant}.csv", result.forecasts.to_csv(index=False))
        hour = hours[person, variant] = result.forecasts[result.forecasts.lead == 60]
        print(f"\n{person}, {variant}\n{result}")
        print("Gain at 60 min, 90% interval:", gain_interval(hour, np.random.default_rng(options.seed)), flush=True)
        if variant == "ode":
            same = hours[person, "noise"].merge(hour.origin)
            rmse = np.sqrt(np.mean((same.forecast - same.observed) ** 2))
            print(f"With noise, on {len(same)} of these at 60 min: RMSE {rmse:.1f}, {same.covered.mean():.0%} covered")


if __name__ == "__main__":
    main()
