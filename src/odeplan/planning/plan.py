"""A finished plan."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from odeplan.planning.certificates.certificate import Certificate
from odeplan.planning.problem import Problem
from odeplan.support.checks import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Violation:
    """A constraint's largest `excess` in its own unit, its `time`, and the numbers of all `scenarios` that break it."""

    excess: float
    time: float
    scenarios: tuple[int, ...]


@dataclass(frozen=True)
class Origin:
    """What a later certificate must know.

    Attributes:
        seen: The fingerprints of all draws that made the plan.
        seed: Of the noise in later trials.
        share: The share of the chance of erring that was left for this plan by the search that found it.
    """

    seen: Array
    seed: int
    share: float = 1.0


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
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

    times: Array
    controls: dict[str, Array]
    cost: float
    paths: xr.Dataset
    certificate: Certificate | None
    safe: bool
    violations: dict[str, Violation]
    method: str
    problem: Problem
    _origin: Origin = field(kw_only=True)
    note: str = ""

    @property
    def _table(self) -> Array:
        """The controls in shape (intervals, controls)."""
        return np.column_stack([self.controls[name] for name in self.problem._controls])

    def to_dataframe(self) -> pd.DataFrame:
        """One row an interval: its starting `time`, then each control."""
        return pd.DataFrame({"time": self.times[:-1], **self.controls})

    def plot(self, names: Any = None) -> Figure:
        """Draw the scenarios' envelope and mean with the bounds, and the controls below them.

        `names` lists the states and outputs to show: by default the bounded ones, or all where none is.
        """
        from odeplan.planning.plan_plot import plot_plan

        return plot_plan(self, names)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plan, with its problem, to one netCDF file."""
        from odeplan.planning.plan_file import save_plan

        save_plan(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Plan:
        """Read a saved plan. It holds data only, and needs none of the code that declared its problem."""
        from odeplan.planning.plan_file import load_plan

        return load_plan(path)

    def __str__(self) -> str:
        count = self.paths.sizes["scenario"]
        lines = [
            f"{'Plan' if self.safe else 'UNSAFE plan'} for {', '.join(self.controls)} from t = {self.times[0]:g} to "
            f"{self.times[-1]:g}: {len(self.times) - 1} intervals, {count} scenarios, cost {self.cost:.6g}."
        ]
        for name, each in self.violations.items():
            lines.append(
                f"{len(each.scenarios)} of {count} scenarios break the {'soft ' if name in self.problem._soft else ''}"
                f"constraint {name}, by up to {each.excess:.4g} at t = {each.time:.6g}."
            )
        uncertified = "It has no certificate, so its risk beyond these scenarios is unknown. od.certify gives one."
        return "\n".join(filter(None, [*lines, self.note, str(self.certificate or uncertified)]))

    __repr__ = __str__
