"""Theophylline by mouth: one compartment, with first-order absorption and elimination.

The record has `conc` (mg/L in serum) and `dose` (mg/kg, taken at its time), and starts with no drug in the body.
docs/reference/models/theophylline.md gives the source of the priors. For research only: this is not a medical device.
"""

import warnings

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

import odeplan as od

time_unit = "h"
units = {"conc": "mg/L", "dose": "mg/kg"}
measured = ["conc"]
control_columns = {"gut": "dose"}

LOW, TARGET, HIGH = 5, 10, 15  # mg/L
# The median, and the sd of the logarithm, in 1/h, L/kg/h and L/kg.
PRIORS = {"absorption": (1.1, 0.7), "clearance": (0.044, 0.5), "volume": (0.48, 0.2)}


def dynamics(t: od.Expression, x: od.Symbols, u: od.Symbols, p: od.Symbols) -> dict[str, od.Expression]:
    """`gut` is the drug not yet absorbed (mg/kg), and C the concentration."""
    return {"gut": -p.absorption * x.gut, "C": (p.absorption * x.gut - p.clearance * x.C) / p.volume}


system = od.System(dynamics, states=["gut", "C"], params=list(PRIORS), step=0.025)


def doses(record: od.Record) -> od.Doses:
    """The doses. A study's table often repeats a subject's only dose beside each sample."""
    given = record.doses("dose")
    sampled = record.since(record.first).at(given.times.max(initial=record.now)).measurements("conc").times
    if len(sampled) > 2 and np.array_equal(given.times, sampled) and np.ptp(given.amounts) == 0:
        warnings.warn(
            "Every sample has the same dose beside it, which is read as one dose at the first sample. "
            "If each was taken, give the doses times of their own.",
            od.OdeplanWarning,
            stacklevel=2,
        )
        return od.Doses(given.times[:1], given.amounts[:1])
    return given


def error_scales() -> tuple[TensorVariable, TensorVariable]:
    """The priors of the assay's error: a constant part (mg/L), and a share of the concentration."""
    return pm.LogNormal("error_floor", np.log(0.3), 0.7), pm.LogNormal("error_share", np.log(0.1), 0.5)


def subject(
    record: od.Record, params: dict[str, TensorVariable], error: tuple[TensorVariable, TensorVariable], suffix: str = ""
) -> None:
    """Add one person's trajectory and samples to the enclosing PyMC model."""
    conc, (floor, share) = record.measurements("conc"), error
    level = od.trajectory(
        system,
        params=params,
        initial={"gut": 0, "C": 0},
        doses={"gut": (given := doses(record))},
        start=given.times.min(initial=record.start),  # before a shortened window, since early doses still count
        end=record.now,
        times=conc.times,
        name=f"ode{suffix}",
    )["C"]
    sample = pm.Normal.dist(level, pm.math.sqrt(floor**2 + (share * level) ** 2))
    if np.isfinite([conc.lower, conc.upper]).any():
        sample = pm.Censored.dist(sample, lower=conc.lower, upper=conc.upper)
    pm.modelcontext(None).register_rv(sample, f"conc{suffix}", observed=conc.values)


def model(record: od.Record) -> pm.Model:
    """One person, under priors for adults."""
    with pm.Model() as person:
        params = {name: pm.LogNormal(name, np.log(median), sd) for name, (median, sd) in PRIORS.items()}
        subject(record, params, error_scales())
    return person


def problem(record: od.Record) -> od.Problem:
    """A dose every six hours for two days: never above the window, and within it from the third dose on."""
    return od.Problem(
        system,
        horizon=48,
        intervals=8,
        controls={"gut": (0, 6)},
        doses={"gut": doses(record)},
        bounds={"C": (od.Steps([record.now, record.now + 12], [0, LOW]), HIGH)},
        running_cost=lambda t, x, u, p: (x.C - TARGET) ** 2,
    )
