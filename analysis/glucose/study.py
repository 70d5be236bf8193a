"""Where one run of the study works, and what it leaves behind."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from analysis import runner
from analysis.saving import save_figure

BLUE, ORANGE, RED, GREY = "#0072B2", "#E69F00", "#D62728", "#666666"


@dataclass(frozen=True)
class Study:
    """`patients` replaces each part's own number of them, and `first_seed` shifts all seeds."""

    results: Path
    figures: Path
    patients: int | None = None
    first_seed: int = 0
    scheduler: str | None = None
    workers: int | None = None

    def run(self, name: str, function: Callable[..., Any], seeds: range, settings: Mapping[str, Any]) -> runner.Results:
        """`function` for each of a part's `seeds`, stored under `name`."""
        first = self.first_seed + seeds.start
        keys = range(first, first + (self.patients or len(seeds)))
        return runner.run(function, keys, self.results / name, settings, scheduler=self.scheduler, workers=self.workers)

    def save(self, figure: Figure, name: str) -> None:
        self.figures.mkdir(parents=True, exist_ok=True)
        save_figure(self.figures / f"glucose-{name}.png", figure, dpi=100)


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")
