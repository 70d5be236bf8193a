import numpy as np
import pytest
import xarray as xr

from odeplan.inference.predictive import Prediction
from odeplan.report.measured_series import series_of

DENSE, MEASURED, SLOPES = np.linspace(0, 10, 11), np.array([2.0, 7.0]), np.linspace(0, 1, 101)
PATHS = xr.Dataset(
    {"x": (("scenario", "time"), np.outer(SLOPES, DENSE)), "y": (("scenario", "time"), np.outer(2 * SLOPES, DENSE))},
    {"time": DENSE},
)


@pytest.mark.parametrize(("gain", "quantity", "times"), [(1, "x", DENSE), (2, "y", DENSE), (1.1, None, MEASURED)])
def test_the_band_follows_a_path_only_if_that_is_what_was_measured(gain, quantity, times):
    prediction = Prediction("reading", MEASURED, MEASURED, np.outer(gain * SLOPES, MEASURED), np.full(2, 0.5))
    (series,) = series_of([prediction], {"ode": PATHS})
    assert series.quantity == quantity
    np.testing.assert_allclose(series.band, gain * np.outer([0.05, 0.5, 0.95], times))
