"""What is left of a plan at a later time."""

from dataclasses import replace

import numpy as np

from odeplan.dynamics import rounding
from odeplan.planning.plan import Plan
from odeplan.planning.problem import restated


def covers(plan: Plan, now: float) -> bool:
    """Whether the plan has begun by `now`, and has not ended."""
    to_begin, to_end = rounding.before(now, plan.times[[0, -1]], plan.problem.horizon)
    return bool(to_end and not to_begin)


def rest_of(plan: Plan, now: float, note: str) -> Plan:
    """The plan from `now` on, marked as unsafe: nothing has checked it against what has happened since."""
    first = int(np.searchsorted(plan.times, now + rounding.slack(now, plan.problem.horizon), side="right")) - 1
    times = np.append(now, plan.times[first + 1 :])
    controls = {name: values[first:].copy() for name, values in plan.controls.items()}
    if rounding.before(plan.times[first], now, plan.problem.horizon):
        for name in plan.problem.stated.dosed:  # the dose of an interval that has begun is given already
            controls[name][0] = 0
    return replace(
        plan,
        times=times,
        controls=controls,
        cost=float("nan"),
        paths=plan.paths.sel(time=slice(now - rounding.slack(now, plan.problem.horizon), None)),
        certificate=None,
        safe=False,
        violations={},
        method="fallback",
        problem=restated(plan.problem, grid=times - now, dose_times=None),
        note=note,
    )
