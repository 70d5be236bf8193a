"""Does a controller's memory stay flat? One Bergman patient for a week, with a step every 15 minutes."""

import gc
import tempfile
import time
from pathlib import Path
from typing import Any

import odeplan as od
from analysis.closed_loop import whole_run
from analysis.glucose import tables
from analysis.glucose.study import Study
from analysis.speed.measure import resident_gigabytes

_DAY, _DAYS = 1440, 7


def one_week(seed: int) -> list[list[Any]]:
    """For each day: the memory of the process at its end, the size of the saved controller, and its seconds."""
    case, rows, clock = whole_run.patient((_DAYS + 1) * _DAY), [], [time.process_time()]

    def look(now: float, controller: od.Controller) -> None:
        if (now + case.every) % _DAY:
            return
        clock.append(time.process_time())
        with tempfile.TemporaryDirectory() as folder:
            controller.save(path := Path(folder) / "controller.nc")
            gc.collect()
            rows.append([len(rows) + 1, 1e3 * resident_gigabytes(), path.stat().st_size / 1e6, clock[-1] - clock[-2]])

    whole_run.live(case, seed, _DAYS * _DAY, look)
    return rows


def report(study: Study) -> str:
    results = study.run("week", one_week, range(64_000, 64_001), {})
    rows = [[str(day), *(f"{each:.1f}" for each in rest)] for week in results.values.values() for day, *rest in week]
    table = tables.markdown(["day", "process (MB)", "saved controller (MB)", "seconds"], rows)
    return f"{table}\n\nRuns that raised an error: {results.failures or 'none'}."
