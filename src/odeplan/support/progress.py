"""One kind of progress bar, on standard error."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeElapsedColumn


@dataclass(frozen=True)
class Bar:
    """A running bar."""

    display: Progress
    task: TaskID
    title: str

    def advance(self, steps: int = 1) -> None:
        """Count `steps` as done."""
        self.display.advance(self.task, steps)

    def describe(self, stage: str) -> None:
        """Say what is being done."""
        self.display.update(self.task, description=f"{self.title}: {stage}")


@contextmanager
def progress(title: str, total: int, show: bool) -> Iterator[Bar]:
    """A bar of `total` steps, which prints nothing unless `show`."""
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True, quiet=not show), disable=not show) as display:
        yield Bar(display, display.add_task(title, total=total), title)
