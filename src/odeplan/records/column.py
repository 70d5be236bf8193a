"""The entries of one quantity."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from odeplan.support.checks import Array

BELOW, EXACT, ABOVE = -1, 0, 1


def key(name: object) -> str:
    """What names are compared by: letter case and surrounding space do not count."""
    return " ".join(str(name).split()).casefold()


def occurrences(*keys: Array) -> Array:
    """For each position, how many earlier ones have the same `keys`."""
    if (np.diff(keys[0]) > 0).all():
        return np.zeros(keys[0].size, dtype=int)
    return np.asarray(pd.Series(keys[0]).groupby(list(keys)).cumcount())


@dataclass(frozen=True, eq=False)
class Column:
    """The entries of one quantity, in time order and, at equal times, in file order.

    Attributes:
        sides: `EXACT`, or `BELOW` or `ABOVE` for a censored reading, whose value is the limit.
        slots: Which of the table's rows at that time holds the entry, so that cells of one row stay together.
        molar_mass: In g/mol, where the substance is known.
    """

    name: str
    times: Array
    values: Array
    sides: Array
    slots: Array
    unit: str | None = None
    molar_mass: float | None = None

    @classmethod
    def of(
        cls,
        name: str,
        times: ArrayLike,
        values: ArrayLike,
        unit: str | None = None,
        *,
        sides: Array | None = None,
        slots: Array | None = None,
    ) -> Self:
        """The column of entries in any order, where a NaN value means no entry."""
        at, given = np.asarray(times, dtype=float), np.asarray(values, dtype=float)
        filled = np.flatnonzero(~np.isnan(given))
        order = filled[np.argsort(at[filled], kind="stable")]
        return cls(
            name,
            at[order],
            given[order],
            np.zeros(order.size, dtype=np.int8) if sides is None else sides[order],
            occurrences(at[order]) if slots is None else slots[order],
            unit,
        )

    def take(self, chosen: Array) -> Self:
        """The column of the `chosen` entries."""
        return replace(
            self,
            times=self.times[chosen],
            values=self.values[chosen],
            sides=self.sides[chosen],
            slots=self.slots[chosen],
        )

    def followed_by(self, later: "Column") -> Self:
        """The column with the entries of `later` after its own."""
        return replace(
            self,
            times=np.append(self.times, later.times),
            values=np.append(self.values, later.values),
            sides=np.append(self.sides, later.sides),
            slots=np.append(self.slots, later.slots),
        )
