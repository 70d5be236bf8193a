"""The link between a record's numbers on the time axis and the times that its user wrote."""

import re
from dataclasses import dataclass
from datetime import timedelta, tzinfo
from typing import Any

import numpy as np
import pandas as pd

from odeplan.errors import DataError
from odeplan.records import units
from odeplan.support import checks


@dataclass(frozen=True)
class Clock:
    """What a record's times mean.

    Attributes:
        own_unit: The unit in which the times were read, or None where the table states none.
        unit: The unit that they are in now.
        origin: For clock times, the instant of time 0, in microseconds since 1970.
        zone: For clock times, their zone, if they have one.
    """

    own_unit: str | None = None
    unit: str | None = None
    origin: int | None = None
    zone: tzinfo | None = None

    def rescale(self, times: Any, unit: str | None) -> Any:
        """`times` in another unit. Times of no stated unit stay as they are."""
        if self.own_unit is None or self.unit is None or unit is None or unit == self.unit:
            return times
        return times * units.SECONDS[self.unit] / units.SECONDS[unit]

    def to_user(self, times: Any) -> Any:
        """Clock times (a Timestamp or a DatetimeIndex), or else numbers in the original unit."""
        given = checks.finite(times, "times")
        if self.origin is None:
            return self.rescale(given if given.ndim else float(given), self.own_unit)
        micros = np.rint(self.rescale(np.atleast_1d(given), "s") * 1e6).astype(np.int64) + self.origin
        stamps = pd.DatetimeIndex(micros.astype("datetime64[us]"))
        if self.zone is not None:
            stamps = stamps.tz_localize("UTC").tz_convert(self.zone)
        return stamps if given.ndim else stamps[0]

    def show(self, time: float) -> str:
        """`time` as its user would write it."""
        if self.origin is None:
            return f"{self.to_user(time):.10g} {self.own_unit or ''}".strip()
        stamp = self.to_user(time)
        return str(stamp.isoformat(sep=" ", timespec="seconds" if stamp.second else "minutes"))

    def duration(self, window: Any) -> float:
        """The length, in the current unit, of a number, a timedelta or text such as "36h"."""
        amount, unit = _amount_and_unit(window)
        if not 0 < amount < np.inf:
            raise DataError(
                f"The window (--window) is {window!r}. Pass a number above 0, or text such as '90min', '36h' or '2d'."
            )
        if unit is None:
            return amount
        if self.unit is None:
            raise DataError(
                f"The window (--window) is {window!r}, but the record's times have no stated unit. "
                "Pass a plain number, or state the unit in the header, as in 'time (min)'."
            )
        return amount * units.SECONDS[unit] / units.SECONDS[self.unit]


def _amount_and_unit(window: Any) -> tuple[float, str | None]:
    """The amount is NaN where `window` is no duration."""
    if isinstance(window, timedelta | np.timedelta64):
        return pd.Timedelta(window).total_seconds(), "s"
    match = re.fullmatch(r"(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)\s*([a-z]*)", str(window).strip().lower())
    if match is None or (match[2] and units.time_unit(match[2]) is None):
        return np.nan, None
    return float(match[1]), units.time_unit(match[2])
