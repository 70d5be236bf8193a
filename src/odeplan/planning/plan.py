"""A finished plan."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from odeplan.planning.plan_data import PlanData
from odeplan.planning.plan_file import load_plan, save_plan

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Plan(PlanData):
    """Controls that are constant on each interval, and what they lead to.

    Attributes:
        times: The N + 1 control nodes, in absolute time.
        controls: Each control's N values. A dose is given at the start of its interval.
        cost: The objective's value, with the costs of changes and of soft constraints.
        paths: States and outputs over `scenario` and the integration nodes in `time`.
        certificate: The bound on its risk, where there were draws to spare.
        safe: Whether every scenario keeps every hard constraint. `plan` returns no other kind.
        violations: The constraints that some scenario breaks, by name: soft ones only, if the plan is safe.
        method: The solver that found it.
        note: What else its user must know, such as that a controller fell back on it.
    """

    def to_dataframe(self) -> pd.DataFrame:
        """One row an interval: its starting `time`, then each control."""
        return pd.DataFrame({"time": self.times[:-1], **self.controls})

    def plot(self, names: str | Iterable[str] | None = None) -> Figure:
        """Draw the scenarios' envelope and mean with the bounds, and the controls below them.

        `names` lists the states and outputs to show: by default the bounded ones, or all where none is.
        """
        from odeplan.planning.plan_plot import plot_plan  # Matplotlib loads only for those who plot

        return plot_plan(self, names)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plan, with its problem, to one netCDF file."""
        save_plan(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Plan:
        """Read a saved plan. It holds data only, and needs none of the code that declared its problem."""
        return load_plan(Plan, path)

    def __str__(self) -> str:
        count, soft = self.paths.sizes["scenario"], self.problem.stated.soft
        lines = [
            f"{'Plan' if self.safe else 'UNSAFE plan'} for {', '.join(self.controls)} from t = {self.times[0]:g} to "
            f"{self.times[-1]:g}: {len(self.times) - 1} intervals, {count} scenarios, cost {self.cost:.6g}."
        ]
        for name, each in self.violations.items():
            lines.append(
                f"{len(each.scenarios)} of {count} scenarios break the {'soft ' if name in soft else ''}"
                f"constraint {name}, by up to {each.excess:.4g} at t = {each.time:.6g}."
            )
        uncertified = "It has no certificate, so its risk beyond these scenarios is unknown. od.certify gives one."
        return "\n".join(filter(None, [*lines, self.note, str(self.certificate or uncertified)]))

    __repr__ = __str__
