"""LibreView exports."""

import numpy as np

from odeplan.records.column import ABOVE, BELOW
from odeplan.records.devices.diabetes import RANGE, Export, add, header_with
from odeplan.records.read_options import Options
from odeplan.records.source_log import Log
from odeplan.records.tables.row_times import row_times
from odeplan.records.tables.table import Table
from odeplan.records.tables.table_layout import entry_rows
from odeplan.records.tables.text_files import HEAD, Grid, Rows
from odeplan.support.checks import Array

DEVICE = "LibreView"
_TOPS = {"mg/dL": (400.0, 500.0), "mmol/L": (22.2, 27.8)}  # Where the range ends depends on the sensor.


def header_row(rows: Rows) -> int | None:
    return header_with(rows, "device timestamp", "historic glucose")


def read(grid: Grid, options: Options, log: Log) -> None:
    top = header_row(grid.rows[:HEAD]) or 0
    headers = grid.rows[top]
    when = [index for index, header in enumerate(headers) if "timestamp" in header.lower()]
    body = entry_rows(grid, range(top + 1, len(grid.rows)), when, headers, log)
    export = Export(DEVICE, Table.from_grid(grid, headers, body, options, log))
    times = row_times(export.table, export.require("device timestamp"), None, None)
    unit = export.glucose_unit("historic glucose")
    historic, scans, strips = (export.values(f"{start} glucose") for start in ("historic", "scan", "strip"))
    sensor = np.where(np.isnan(historic), scans, historic)
    if count := int((~np.isnan(scans)).sum()):
        log.note(f"Scans are read as 'glucose', along with the automatic readings: {count}.")

    # The dose calculator logs the parts of a bolus, which count only where their total is not given.
    parts = np.array([export.values(f"{start} insulin") for start in ("meal", "correction", "user change")])
    bolus = export.values("rapid-acting insulin")
    bolus = np.where(np.isnan(bolus) & ~np.isnan(parts).all(axis=0), np.nansum(parts, axis=0), bolus)
    slow, carbs = export.values("long-acting insulin"), export.values("carbohydrates (grams)")

    def marked(*starts: str) -> Array:
        return np.any([export.words(start) != "" for start in starts], axis=0)

    kind = export.words("record type")
    empty = np.isnan([sensor, strips, bolus, slow, carbs]).all(axis=0)
    doses = empty & ((kind == "4") | marked("non-numeric rapid", "non-numeric long"))
    meals = np.isnan(carbs) & ((kind == "5") | marked("non-numeric food", "carbohydrates (servings)"))
    log.skipped(int(doses.sum()), "insulin that was logged without an amount", doubt=True)
    log.skipped(int(meals.sum()), "food that was logged without grams", doubt=True)
    log.skipped(int((empty & ~doses & ~meals).sum()), "notes, ketones and other rows without a value")
    add(log, "glucose", times, sensor, unit, _sides(sensor, unit, log))
    add(log, "fingerstick", times, strips, export.glucose_unit("strip glucose") if marked("strip").any() else unit)
    add(log, "bolus", times, bolus, "U")
    add(log, "long_acting", times, slow, "U")
    add(log, "carbs", times, carbs, "g")


def _sides(values: Array, unit: str, log: Log) -> Array:
    """A reading beyond the sensor's range is written as the limit."""
    highest = values[np.isfinite(values)].max(initial=0)
    above = np.isposinf(values) | ((values == highest) & (highest in _TOPS[unit]))
    sides = np.where(values <= RANGE[unit][0], BELOW, np.where(above, ABOVE, 0))
    if count := np.count_nonzero(sides[np.isfinite(values)]):
        log.note(f"Readings at an end of the sensor's range are taken as censored there: {count}.")
    return sides
