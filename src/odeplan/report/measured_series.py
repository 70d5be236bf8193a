"""Each measured series with the posterior's band through it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from odeplan.inference.predictive import Prediction
from odeplan.support.checks import Array

QUANTILES = (0.05, 0.5, 0.95)
_SAME = 0.01  # of the series' range: what interpolating a path between its points may cost


@dataclass(frozen=True)
class Series:
    """The measurements of the observed variable `name`.

    Attributes:
        centre: The posterior mean of each measurement's centre.
        band: The `QUANTILES` of that centre at `band_times`.
        quantity: The state or output that is measured, if the centre is nothing but that.
    """

    name: str
    times: Array
    observed: Array
    centre: Array
    band_times: Array
    band: Array
    quantity: str | None


def series_of(predictions: list[Prediction], paths: Mapping[str, xr.Dataset]) -> list[Series]:
    """The band follows a path where one passes through the predictions, and else joins the predictions."""
    quantities = [path[name] for path in paths.values() for name in path.data_vars]
    found = []
    for each in predictions:
        centre, times, draws, quantity = each.centre.mean(axis=0), each.times, each.centre, None
        gaps = [_gap(path, each.times, centre) for path in quantities]
        if min(gaps) <= _SAME * max(np.ptp(centre), _SAME * np.abs(centre).max()):
            path = quantities[np.argmin(gaps)]
            times, draws, quantity = path["time"].values, path.values, str(path.name)
        band = np.nanquantile(np.where(np.isfinite(draws), draws, np.nan), QUANTILES, axis=0)
        found.append(Series(each.name, each.times, each.observed, centre, times, band, quantity))
    return found


def _gap(path: xr.DataArray, times: Array, centre: Array) -> float:
    gaps = np.abs(np.interp(times, path["time"].values, path.values.mean(axis=0)) - centre)
    return float(np.nan_to_num(gaps.mean(), nan=np.inf))
