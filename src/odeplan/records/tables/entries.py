"""From a table's numbers to columns of entries, one for each unit."""

import numpy as np
import pandas as pd

from odeplan.errors import DataError
from odeplan.records.column import Column, key
from odeplan.records.source_log import on_lines
from odeplan.records.tables.numerals import NO_ENTRY
from odeplan.records.tables.table import Numbers, Table
from odeplan.records.units import spelled
from odeplan.support.checks import Array


def row_units(table: Table, unit: int, numbers: Numbers) -> Array:
    """The unit of each row: from its value's cell, or else from the column of units."""
    cells = ("" if cell.lower() in NO_ENTRY else cell.rstrip(".") for cell in table.text(unit))
    return np.array([own or cell or None for own, cell in zip(numbers.units, cells, strict=True)], dtype=object)


def add_entries(
    table: Table,
    name: str,
    unit: str | None,
    times: Array,
    numbers: Numbers,
    slots: Array | None,
    durations: Array | None = None,
) -> None:
    """Add a column for each unit in which the entries are written."""
    unit = unit and spelled(unit)
    more = {"sides": numbers.sides, "slots": slots, "owners": table.owners, "durations": durations}
    filled = ~np.isnan(numbers.values)
    written = [each for each in dict.fromkeys(numbers.units[filled]) if each]
    if not written:
        table.log.columns.append(Column.of(name, times, numbers.values, unit, **more))
        return
    bare = filled & pd.isna(numbers.units)
    if bare.any() and unit is None:
        lines = on_lines(table.lines[bare])
        if len({key(each) for each in written}) > 1:
            raise DataError(f"{name!r} is in {' and '.join(written)}, but has no unit on {lines}. Add it.")
        table.log.note(f"{name!r} has no unit on {lines}, and is taken to be in {written[0]} there too.")
    stated = np.where(bare, unit or written[0], numbers.units)
    for each in dict.fromkeys(stated[filled]):
        values = np.where(stated == each, numbers.values, np.nan)
        table.log.columns.append(Column.of(name, times, values, spelled(each), **more))
