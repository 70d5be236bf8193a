"""The columns to which the convention of NONMEM gives a meaning, and the headers that they go by."""

from collections.abc import Sequence

import numpy as np

from odeplan.errors import DataError
from odeplan.records.headers import find, name_and_unit
from odeplan.records.source_log import HOUR, on_lines
from odeplan.records.tables.table import Numbers, Table
from odeplan.records.units import SECONDS, time_unit
from odeplan.support.checks import Array

_ITEMS = {
    "AMT": ("amt", "amount"),
    "DV": ("dv", "y", "conc", "obs", "observation"),
    "DUR": ("dur", "tinf"),
    "DVID": ("dvid", "ytype"),
    "BLQ": ("blq", "bql", "bloq"),
    "OCC": ("occ", "occasion", "period"),
    "UNIT": ("unit", "units"),
    "AMT_UNIT": ("amt_unit", "amtunit", "amtu"),
    "DV_UNIT": ("dv_unit", "dvunit", "dvu"),
    **{name: (name.lower(),) for name in ("EVID", "MDV", "ADDL", "II", "RATE", "CMT", "ADM", "SS", "CENS", "LIMIT")},
}


def recognised(headers: Sequence[str]) -> bool:
    def has(*names: str) -> bool:
        return any(find(headers, name) is not None for name in names)

    return has("amt", "evid", "mdv", "addl") or (has("dv") and has("id")) or (has("cens") and has(*_ITEMS["DV"]))


class Items:
    """The columns that the convention gives a meaning."""

    def __init__(self, table: Table) -> None:
        self.table = table
        found = {item: [find(table.headers, name) for name in names] for item, names in _ITEMS.items()}
        self.places = {item: at for item, places in found.items() for at in places[::-1] if at is not None}
        # Otherwise DOSE is a covariate, which stands on every row.
        if (
            "AMT" not in self.places
            and (at := find(table.headers, "dose")) is not None
            and (self["ADDL"].any() or (self["EVID"] == 1).any())
        ):
            self.places["AMT"] = at

    def __getitem__(self, item: str) -> Array:
        """The numbers of an item, with 0 for a blank or an absent one."""
        return np.nan_to_num(self.numbers(item).values, nan=0.0)

    def numbers(self, item: str, rows: Array | None = None) -> Numbers:
        """Those of `rows`, whatever the other rows hold."""
        size = self.table.lines.size
        if item not in self.places:
            return Numbers(np.full(size, np.nan), np.zeros(size, np.int8), np.full(size, None), np.zeros(size, bool))
        numbers = self.table.numbers(self.places[item], strict=rows is None)
        if rows is not None and (numbers.bad & rows).any():
            raise DataError(self.table.complaint(self.places[item], numbers.bad & rows))
        return numbers

    def refuse(self, item: str, rows: Array, why: str) -> None:
        if rows.any():
            cell = str(self.table.text(self.places[item])[rows][0])[:30] or "blank"
            raise DataError(
                f"{self.table.headers[self.places[item]]} is {cell} on {on_lines(self.table.lines[rows])}: {why}"
            )

    def time_scale(self, item: str) -> float:
        """One of the item's unit of time in the table's own. Beside clock times it is an hour, unless it is stated."""
        stated = name_and_unit(self.table.headers[self.places[item]])[1] if item in self.places else None
        unit, log = time_unit((stated or "").rpartition("/")[2]), self.table.log
        if log.clock:
            return SECONDS[unit or "h"] * HOUR / 3600
        if unit and log.time_unit is None:
            raise DataError(f"{item} has a unit, {stated}, and the times have none. State theirs, as in 'TIME (h)'.")
        return SECONDS[unit] / SECONDS[log.time_unit or ""] if unit else 1.0
