"""What a plan consists of, apart from how it is stored and drawn."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from odeplan.planning.certificates.certificate import Certificate
from odeplan.planning.problem import Problem
from odeplan.support.checks import Array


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
        draws: The `Lanes.rows` that the plan was designed on, by which their rounded copies are known.
    """

    seen: Array
    seed: int
    share: float = 1.0
    draws: Array = field(default_factory=lambda: np.empty((0, 0)))


@dataclass(frozen=True, eq=False, repr=False)
class PlanData:
    """The fields of a `Plan`, which describes them."""

    times: Array
    controls: dict[str, Array]
    cost: float
    paths: xr.Dataset
    certificate: Certificate | None
    safe: bool
    violations: dict[str, Violation]
    method: str
    problem: Problem
    origin: Origin = field(kw_only=True)
    note: str = ""


def control_table(plan: PlanData) -> Array:
    """The controls in shape (intervals, controls)."""
    return np.column_stack([plan.controls[name] for name in plan.problem.stated.controls])
