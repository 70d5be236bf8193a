"""Times, names and values as the user's record has them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from odeplan.records.record import Record
from odeplan.support.checks import Array


@dataclass(frozen=True)
class OwnUnits:
    """The way back from a model's names and units. Without a record, everything stays as it is.

    Attributes:
        columns: The record's column for each of the model's names that differs from it.
        assumed: The model's unit for a column, which holds where the record states none.
    """

    record: Record | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    assumed: Mapping[str, str] = field(default_factory=dict)

    @property
    def has_clock(self) -> bool:
        return self.record is not None and self.record.clock.origin is not None

    @property
    def time_unit(self) -> str | None:
        """The unit of times that are plain numbers."""
        return None if self.record is None or self.has_clock else self.record.clock.own_unit or self.record.clock.unit

    def times(self, times: ArrayLike) -> Any:
        """Numbers in the record's own unit, or clock times."""
        return times if self.record is None else self.record.to_clock(times)

    def stamp(self, time: float) -> float | str:
        """One time for a file: a number, or ISO 8601."""
        return self.times(time).isoformat() if self.has_clock else self.times(time)

    def when(self, time: float) -> str:
        """One time for a sentence."""
        if self.record is not None and self.has_clock:
            return self.record.clock.show(time)
        return f"{self.times(time):.10g} {self.time_unit or ''}".strip()

    def header(self, name: str) -> str:
        """The record's column for one of the model's names."""
        return self.columns.get(name, name)

    def unit(self, name: str) -> str | None:
        """The unit of `values`, where it is known."""
        column = self.header(name)
        return (None if self.record is None else self.record.own_unit(column)) or self.assumed.get(column)

    def values(self, name: str, values: ArrayLike) -> Array:
        """Values of one of the model's names in the record's unit."""
        if self.record is None:
            return np.asarray(values, dtype=float)
        return self.record.to_own_units(self.header(name), values)

    def label(self, name: str) -> str:
        """For an axis: "G: glucose (mmol/L)"."""
        title = name if self.header(name) == name else f"{name}: {self.header(name)}"
        return f"{title} ({self.unit(name)})" if self.unit(name) else title
