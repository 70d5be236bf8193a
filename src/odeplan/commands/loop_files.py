"""The files of `odeplan loop`."""

import io
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from odeplan._version import __version__
from odeplan.commands import run_files
from odeplan.commands.rehearsal import Rehearsal
from odeplan.errors import DataError
from odeplan.records.own_units import Units
from odeplan.report.loop_plot import plot_loop
from odeplan.support.files import write_together

LOOP_FORMAT = 1
FILES = SUMMARY, RECORD, PLOT = "loop.json", "loop.csv", "loop.png"


def require_writable(folder: Path, records: Iterable[Path] = ()) -> None:
    """Refuse, before any work, a folder that cannot take the results or where they would replace a record."""
    run_files.require_writable(folder)
    sources = {each.resolve() for each in records}
    for target in (folder / name for name in FILES):
        if target.is_dir() or target.resolve() in sources:
            what = "folder" if target.is_dir() else "record"
            raise DataError(f"The results would replace the {what} {target}. Choose another folder with --out.")


def write(folder: Path, run: Rehearsal) -> list[str]:
    """Write `FILES`, none before all are complete, and return the sentences that sum the run up."""
    summary, plot = _summarise(run), io.BytesIO()
    plot_loop(run).savefig(plot, format="png", dpi=110)
    contents = {
        RECORD: run_files.csv_bytes(run_files.example_table(run.plant.record)),
        PLOT: plot.getvalue(),
        SUMMARY: (json.dumps(summary, indent=2, allow_nan=False) + "\n").encode(),
    }
    write_together(folder, contents)
    return list(summary["verdict"])


def _summarise(run: Rehearsal) -> dict[str, Any]:
    units, unsafe, excess = Units(run.plant.record), sum(not step.safe for step in run.steps), run.excess
    broken = ", ".join(f"{name} by {amount:.3g}" for name, amount in excess.items() if amount > 0)
    verdict = [
        f"{len(run.steps)} steps on a simulated plant, from {units.when(run.steps[0].time)} to "
        f"{units.when(run.plant.record.now)}, of which {unsafe} had no safe plan."
    ]
    if excess:
        verdict.append(f"The plant broke its bounds: {broken}." if broken else "The plant kept its bounds.")
    if run.risk is not None:
        verdict.append("A certificate covers one plan, not the whole run.")
    return {
        "format_version": LOOP_FORMAT,
        "odeplan_version": __version__,
        "model": run.file.name,
        "seed": run.seed,
        "every": run.every,
        "risk": run.risk,
        "verdict": verdict,
        "true_params": run.plant.params,
        "excess": excess,
        "steps": [
            {
                "time": units.stamp(step.time),
                "safe": step.safe,
                "risk_bound": None if step.certificate is None or step.certificate.void else step.certificate.bound,
                "note": step.note,
                "true_state": {name: float(step.truth[name][0]) for name in run.file.system.states},
            }
            for step in run.steps
        ],
    }
