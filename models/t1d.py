"""Type 1 diabetes in real units: grams of carbohydrate, units of insulin, and glucose as a sensor shows it.

The record has `glucose` or `fingerstick` (mg/dL) and any of `carbs` (g), `meal_mark`, `basal_rate` (U/h), `bolus`,
`regular`, `nph`, `long_acting` (U), `weight` (kg) and `carb_ratio` (g/U). docs/reference/models/t1d.md gives the
source of each prior. For research only: this is not a medical device, and its plans are not for treatment.
"""

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

import odeplan as od

time_unit = "min"
units = {"glucose": "mg/dL", "fingerstick": "mg/dL", "carbs": "g", "basal_rate": "U/h", "weight": "kg"}
measured = ["glucose", "fingerstick"]
control_columns = {"depot": "bolus", "stomach": "carbs"}
window = "24h"

TARGET, FLOOR, HIGH = 120, 54, 180  # mg/dL
USUAL_MEAL = 50  # g, for a diary that only marks its meals
# Injected insulin reaches the depot at a rate that rises, holds, falls and ends so many minutes after the injection.
RELEASE = {"regular": (0, 30, 60, 240), "nph": (0, 180, 420, 900), "long_acting": (0, 360, 1440, 1800)}


def dynamics(t: od.Expression, x: od.Symbols, u: od.Symbols, p: od.Symbols) -> dict[str, od.Expression]:
    """Insulin (U) passes three stages and carbohydrate (g) two. `drift` is the rest, as a relative rate of G."""
    acting, absorbed = x.active / p.insulin_time, x.gut / p.meal_time
    return {
        "G": p.carb_rise * absorbed
        - p.sensitivity * (acting * x.G / TARGET - p.basal_need / 60)
        - p.effectiveness * (x.G - TARGET)
        + x.drift * x.G,
        "depot": (u.basal_rate + u.injected) / 60 - x.depot / p.insulin_time,
        "plasma": (x.depot - x.plasma) / p.insulin_time,
        "active": (x.plasma - x.active) / p.insulin_time,
        "stomach": -x.stomach / p.meal_time,
        "gut": (x.stomach - x.gut) / p.meal_time,
        "drift": -x.drift / p.drift_time,
    }


def noise(t: od.Expression, x: od.Symbols, u: od.Symbols, p: od.Symbols) -> dict[str, od.Expression]:
    """A meal's size has a relative sd of about 0.7 `carb_error`, and `drift` settles at the sd `drift_sd`."""
    return {
        "gut": p.carb_error * x.gut * np.sqrt(2 / p.meal_time),
        "drift": p.drift_sd * np.sqrt(2 / p.drift_time),
    }


system = od.System(
    dynamics,
    states=["G", "depot", "plasma", "active", "stomach", "gut", "drift"],
    params=[
        *("insulin_time", "meal_time", "carb_rise", "sensitivity", "basal_need", "effectiveness"),
        *("carb_error", "drift_sd", "drift_time"),
    ],
    inputs=["basal_rate", "injected"],
    noise=noise,
    step=5,
)


def meals(record: od.Record) -> od.Doses:
    """Grams of carbohydrate: as counted, or else as marked."""
    if "carbs" in record:
        return record.doses("carbs")
    times, marks = record.events("meal_mark", optional=True)
    return od.Doses(times, USUAL_MEAL * marks)


def injected(record: od.Record) -> od.Ramps:
    """The rate (U/h) at which the slower injected insulins are released, from three days before the window on."""
    since = record.start - 3 * 1440
    shots = [
        (time + np.array(corners), 120 * amount / (corners[3] + corners[2] - corners[1]))
        for name, corners in RELEASE.items()
        for time, amount in zip(*record.events(name, optional=True), strict=True)
        if since < time + corners[3] and time < record.now + 1440
    ]
    times = np.unique(np.concatenate([[since], *(corners for corners, _ in shots)]))
    return od.Ramps(times, sum((np.interp(times, at, [0, top, top, 0]) for at, top in shots), np.zeros(len(times))))


def insulin(record: od.Record, since: float, until: float) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The times and units of all insulin that reached the depot between two times, with rates cut into small doses."""
    edges = np.linspace(since, until, 1 + int(np.ceil((until - since) / 5)))
    middles, basal = (edges[:-1] + edges[1:]) / 2, record.steps("basal_rate", default=0)
    rates = basal(np.maximum(middles, basal.times[0])) + injected(record)(middles)
    times, boluses = record.events("bolus", optional=True)
    given = (since <= times) & (times < until)
    return np.append(middles, times[given]), np.append(rates * np.diff(edges) / 60, boluses[given])


def latest(record: od.Record, name: str, default: float) -> float:
    """A column's last entry up to now."""
    times, values = record.events(name, optional=True)
    value = float(np.append(default, values[times <= record.now])[-1])
    if value <= 0:
        raise od.DataError(f"{name!r} is {value:g}, but must be above 0. Correct it, or leave the column out.")
    return value


def therapy(record: od.Record) -> tuple[float, float]:
    """The carbohydrate ratio (g/U) and the basal need (U/h) that the therapy within the window suggests."""

    def total(doses: od.Doses) -> float:
        return float(doses.amounts[(record.start <= doses.times) & (doses.times < record.now)].sum())

    carbs = total(meals(record))
    covering = total(record.doses("bolus", optional=True)) + total(record.doses("regular", optional=True))
    ratio = latest(record, "carb_ratio", float(np.clip(carbs / covering, 3, 30)) if carbs and covering else 12)
    given, hours = insulin(record, record.start, record.now)[1].sum(), max((record.now - record.start) / 60, 1)
    return ratio, max(given - carbs / ratio, given / 4) / hours or latest(record, "weight", 70) / 80


def on_board(
    stages: list[str], ages: NDArray[np.float64], amounts: NDArray[np.float64], time: TensorVariable
) -> dict[str, float | TensorVariable]:
    """What earlier doses have left in each of a chain of stages with the same mean `time`."""
    recent = (ages > 0) & (ages <= 720)
    if not recent.any():
        return dict.fromkeys(stages, 0.0)
    passed = ages[recent] / time
    left, found = amounts[recent] * pm.math.exp(-passed), {}
    for k, stage in enumerate(stages, start=1):
        found[stage], left = left.sum(), left * passed / k
    return found


def model(record: od.Record, system: od.System = system) -> pm.Model:
    """Priors around the person's own therapy, and readings with heavy tails whose error grows with glucose."""
    readings = {name: record.measurements(name) for name in measured if name in record}
    readings = readings or {"glucose": record.measurements("glucose")}
    (ratio, need), eaten = therapy(record), meals(record)
    given_at, given = insulin(record, record.start - 720, record.start)

    def since(doses: od.Doses) -> od.Doses:
        """The doses of the window. What is left of earlier ones is in the initial state."""
        return od.Doses(doses.times[doses.times >= record.start], doses.amounts[doses.times >= record.start])

    with pm.Model() as person:
        priors = {  # median, and sd of the logarithm
            "carb_rise": (3.6 * 70 / latest(record, "weight", 70), 0.4),
            "carb_ratio": (ratio, 0.3),
            "basal_need": (need, 0.3),
            "effectiveness": (0.006, 0.6),
            "carb_error": (0.4, 0.5),
            "drift_sd": (0.006, 0.6),
        }
        p = {name: pm.LogNormal(name, np.log(median), sd) for name, (median, sd) in priors.items()}
        p["sensitivity"] = p["carb_rise"] * p.pop("carb_ratio")
        # Without their least values, these times would shrink to follow dips of the sensor.
        for name, (least, median) in {"insulin_time": (30, 45), "meal_time": (15, 40), "drift_time": (10, 20)}.items():
            p[name] = least + pm.LogNormal(f"{name}_excess", np.log(median - least), 0.5)
        path = od.trajectory(
            system,
            params=p,
            initial={"G": pm.LogNormal("G0", np.log(140), 0.5), "drift": 0.0}
            | on_board(["depot", "plasma", "active"], record.start - given_at, given, p["insulin_time"])
            | on_board(["stomach", "gut"], record.start - eaten.times, eaten.amounts, p["meal_time"]),
            inputs={"basal_rate": record.steps("basal_rate", default=0), "injected": injected(record)},
            doses={"depot": since(record.doses("bolus", optional=True)), "stomach": since(eaten)},
            start=record.start,
            end=record.now,
            times=np.concatenate([each.times for each in readings.values()]),
        )
        first = 0
        for name, each in readings.items():
            if each.times.size:
                level, first = path["G"][first : first + each.times.size], first + each.times.size
                error = pm.LogNormal(f"{name}_error", np.log(0.02), 0.9)
                pm.Deterministic(f"{name}_sd", np.sqrt(2) * error * (HIGH + TARGET) / 2)  # for `sensors`
                reading = pm.StudentT.dist(nu=4, mu=level, sigma=error * (level + TARGET) / 2)
                if np.isfinite([each.lower, each.upper]).any():
                    reading = pm.Censored.dist(reading, lower=each.lower, upper=each.upper)
                person.register_rv(reading, name, observed=each.values)
    return person


def problem(record: od.Record) -> od.Problem:
    """Four hours at the least risk in log glucose, with boluses now and at announced meals, and snacks to stay safe.

    A pump also has its basal rate.
    """
    (ratio, need), eaten, pump = therapy(record), meals(record), "basal_rate" in record
    ahead = eaten.times - record.now
    announced = (ahead >= 0) & (ahead < 240)

    def risk(t: od.Expression, x: od.Symbols, u: od.Symbols, p: od.Symbols) -> od.Expression:
        off = np.log(np.maximum(x.G, 10) / TARGET)
        effort = 1e-3 * (u.basal_rate / need - 1) ** 2 if pump else 0
        return off**2 + 3 * np.minimum(off, 0) ** 2 + effort

    return od.Problem(
        system,
        horizon=240,
        intervals=16,
        controls={"depot": (0, 3 * need + 1.5 * eaten.amounts[announced].max(initial=0) / ratio), "stomach": (0, 30)}
        | ({"basal_rate": (0, 4 * need)} if pump else {}),
        dose_times={"depot": np.union1d([0], ahead[announced]), "stomach": np.arange(0, 240, 15)},
        inputs={"injected": injected(record)} | ({} if pump else {"basal_rate": 0}),
        doses={"depot": record.doses("bolus", optional=True), "stomach": eaten},
        running_cost=risk,
        dose_costs={"stomach": 0.15},
        bounds={"G": (od.Steps(record.now + np.array([0, 30]), [None, FLOOR]), None)},  # no action works sooner
    )


def sensors(record: od.Record) -> dict[str, od.Sensor]:
    """A sensor as often as it was read lately, or else a fingerstick each half hour. A few readings are lost."""
    times = {name: np.unique(record.measurements(name).times) for name in measured if name in record}
    column = max(times, key=lambda name: len(times[name]))
    every = np.clip(5 * np.round(np.median(np.diff(times[column])) / 5), 5, 30) if len(times[column]) > 1 else 30
    return {"G": od.Sensor(every=every, sd=f"{column}_sd" if len(times[column]) else 10, missing=0.05, column=column)}
