"""A model file for the simglucose study: `t1d` as it is, with a cost and limits for a pump that is replanned often.

`t1d`'s own problem holds a floor for four hours with no further reading, which near the floor no plan can promise.
Here the cost is in log glucose and steeper outside a zone, and the doses are kept near the patient's usual therapy.
The numbers were chosen on adults 1 to 3.
"""

import numpy as np

import odeplan as od
from analysis.closed_loop.simulator import DAY, SAMPLE_TIME
from odeplan.models import t1d

system, model = t1d.system, t1d.model
time_unit, measured, window = t1d.time_unit, t1d.measured, t1d.window

# The day's boluses still act at night, so the target (mg/dL) is highest at 11 pm. The record begins at midnight.
TARGET, SWING, HIGHEST_AT = 119, 8, 23 * 60
LOW, HIGH = 90, 160
LOW_WEIGHT, HIGH_WEIGHT, BASAL_WEIGHT = 6, 3, 0.04
MOST_BASAL, LEAST_BOLUS, MOST_BOLUS = 2.5, 0.7, 1.5  # times the usual


def problem(record: od.Record) -> od.Problem:
    """Seven hours of basal rates, and a bolus now if a meal has just been announced."""
    basal, ratio = (float(record.events(name)[1][0]) for name in ("usual_basal_rate", "carb_ratio"))
    meals = record.doses("carbs", optional=True)
    bolus = meals.amounts[meals.times >= record.now - SAMPLE_TIME].sum() / ratio

    def cost(t: od.Expression, x: od.Symbols, u: od.Symbols, p: od.Symbols) -> od.Expression:
        level, target = np.fmax(x.G, 10), TARGET + SWING * np.cos(2 * np.pi * (t - HIGHEST_AT) / DAY)
        return (
            np.log(level / target) ** 2
            + LOW_WEIGHT * np.fmin(np.log(level / LOW), 0) ** 2
            + HIGH_WEIGHT * np.fmax(np.log(level / HIGH), 0) ** 2
            + BASAL_WEIGHT * (u.basal_rate / basal - 1) ** 2
        )

    return od.Problem(
        system,
        grid=[0, 30, 60, 90, 120, 180, 240, 300, 420],
        controls={"depot": (LEAST_BOLUS * bolus, MOST_BOLUS * bolus), "basal_rate": (0, MOST_BASAL * basal)},
        dose_times={"depot": [0]},
        inputs={"injected": 0},
        doses={"stomach": meals},
        running_cost=cost,
    )
