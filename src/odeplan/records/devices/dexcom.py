"""Dexcom Clarity exports."""

import numpy as np

from odeplan.records.devices.diabetes import Export, add, header_with
from odeplan.records.read_options import Options
from odeplan.records.source_log import Log
from odeplan.records.tables.row_times import row_times
from odeplan.records.tables.table import Table
from odeplan.records.tables.text_files import HEAD, Grid, Rows

DEVICE = "Dexcom Clarity"
_FINGERSTICKS = ["calibration", "fasting glucose"]
_READ = ["egv", "insulin", "carbs", *_FINGERSTICKS]
_OTHER = ["exercise", "activity", "health", "alert", "sensor", "device"]


def header_row(rows: Rows) -> int | None:
    return header_with(rows, "event type", "event subtype", "glucose value")


def read(grid: Grid, options: Options, log: Log) -> None:
    top = header_row(grid.rows[:HEAD]) or 0
    whole = Export(DEVICE, Table.from_grid(grid, grid.rows[top], range(top + 1, len(grid.rows)), options, log))
    stamp = whole.require("timestamp")
    # Alert rows hold thresholds in the glucose column, so only the event type tells what a row is.
    used = np.isin(whole.words("event type"), _READ)
    timed = np.array([cell[:1].isdigit() for cell in whole.table.text(stamp)], dtype=bool)
    untyped = timed & ~np.isin(whole.words("event type"), _READ + _OTHER)
    log.skipped(int((~used & ~timed).sum()), "rows about the owner, the device and its alerts")
    log.skipped(int((~used & timed & ~untyped).sum()), "events other than glucose, insulin and carbohydrate")
    log.skipped(int(untyped.sum()), "rows of an unknown event type", doubt=True)

    export = Export(DEVICE, whole.table.take(used))
    times = row_times(export.table, stamp, None, None)
    kind, subtype = export.words("event type"), export.words("event subtype")
    unit = export.glucose_unit("glucose value")
    sensor = export.values("glucose value", kind == "egv")
    for word, beyond in (("low", -np.inf), ("high", np.inf)):
        sensor[(kind == "egv") & (subtype == word)] = beyond
    meter = export.values("glucose value", np.isin(kind, _FINGERSTICKS))
    insulin = export.values("insulin value", kind == "insulin")
    carbs = export.values("carb value", kind == "carbs")
    slow = subtype == "long-acting"
    if unclear := int(((kind == "insulin") & ~slow & (subtype != "fast-acting")).sum()):
        log.doubt(f"Insulin that is marked neither fast-acting nor long-acting is taken as a bolus: {unclear}.")
    log.skipped(int(np.isnan([sensor, meter, insulin, carbs]).all(axis=0).sum()), "rows without a value", doubt=True)
    add(log, "glucose", times, sensor, unit)
    add(log, "fingerstick", times, meter, unit)
    add(log, "bolus", times, np.where(slow, np.nan, insulin), "U")
    add(log, "long_acting", times, np.where(slow, insulin, np.nan), "U")
    add(log, "carbs", times, carbs, "g")
