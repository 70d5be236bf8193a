"""The files of `odeplan loop`."""

import io
import json
from collections.abc import Iterable
from pathlib import Path

from odeplan.commands import run_files
from odeplan.errors import DataError
from odeplan.report.loop_findings import LoopFindings
from odeplan.report.loop_plot import plot_loop
from odeplan.report.loop_summary import summarise_loop
from odeplan.support.files import write_together

FILES = SUMMARY, RECORD, PLOT = "loop.json", "loop.csv", "loop.png"


def require_writable(folder: Path, records: Iterable[Path] = ()) -> None:
    """Refuse, before any work, a folder that cannot take the results or where they would replace a record."""
    run_files.require_writable(folder)
    sources = {each.resolve() for each in records}
    for target in (folder / name for name in FILES):
        if target.is_dir() or target.resolve() in sources:
            what = "folder" if target.is_dir() else "record"
            raise DataError(f"The results would replace the {what} {target}. Choose another folder with --out.")


def write(folder: Path, run: LoopFindings) -> list[str]:
    """Write `FILES`, none before all are complete, and return the sentences that sum the run up."""
    summary, plot = summarise_loop(run), io.BytesIO()
    plot_loop(run).savefig(plot, format="png", dpi=110)
    contents = {
        RECORD: run_files.csv_bytes(run_files.example_table(run.record)),
        PLOT: plot.getvalue(),
        SUMMARY: (json.dumps(summary, indent=2, allow_nan=False) + "\n").encode(),
    }
    write_together(folder, contents)
    return list(summary["verdict"])
