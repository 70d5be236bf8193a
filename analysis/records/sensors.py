"""Forecasts of five people's sensor glucose by `t1d`."""

import time

import numpy as np
import pandas as pd

import odeplan as od
from analysis.records.common import RESULTS, parser
from analysis.saving import save
from odeplan.models import t1d

PEOPLE = ("2308", "2301", "2306", "2307", "2309")
_BLOCK, _RESAMPLES = 360, 2000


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
    for person in options.people:
        record, began = od.read_record(options.data / f"uom_{person}.csv"), time.process_time()
        result = od.check_forecasts(t1d, record, origins=options.origins, random_seed=options.seed)
        save(RESULTS / f"sensors-{person}.csv", result.forecasts.to_csv(index=False))
        print(f"\n{person}, in {time.process_time() - began:.0f} s\n{result}")
        hour = result.forecasts[result.forecasts.lead == 60]
        print("Gain at 60 min, 90% interval:", gain_interval(hour, np.random.default_rng(options.seed)), flush=True)


if __name__ == "__main__":
    main()
