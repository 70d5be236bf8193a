"""Type 1 diabetes in real units: grams of carbohydrate, units of insulin, and glucose as a sensor shows it.

The record has `glucose` or `fingerstick` (mg/dL) and any of `carbs` (g), `meal_mark`, `basal_rate` (U/h), `bolus`,
`regular`, `nph`, `long_acting` (U), `weight` (kg) and `carb_ratio` (g/U). docs/reference/models/t1d.md gives the
source of each prior. For research only: this is not a medical device, and its plans are not for treatment.
"""

from collections.abc import Sequence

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
SUSPEND = 70  # mg/dL: under it, no insulin is given for the next half hour
USUAL_MEAL, SNACK = 50, 30  # g: for a diary that only marks its meals, and the most that is eaten without a bolus
NEAR, LATE = 30, 100  # min: how far a meal's bolus is logged from it as a rule, and at most
UNLOGGED = 15  # mg/dL in a minute, times `carb_error`: the sd of the effect of meals, and of doses, that are not logged
MOST_ERROR = 0.25  # the `carb_error` beyond which that grows no further
DAY = 1440
# Injected insulin reaches the depot at a rate that rises, holds, falls and ends so many minutes after the injection.
RELEASE = {"regular": (0, 30, 60, 240), "nph": (0, 180, 420, 900), "long_acting": (0, 720, 1440, 2160)}
Shot = tuple[float, float, tuple[int, ...]]  # the time, the units and such a curve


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
        "depot": UNLOGGED * np.minimum(p.carb_error, MOST_ERROR) / p.sensitivity,
        "stomach": UNLOGGED * np.minimum(p.carb_error, MOST_ERROR) / p.carb_rise,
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


def injected(record: od.Record, assumed: Sequence[Shot] = ()) -> od.Ramps:
    """The rate (U/h) at which injections are released, logged and `assumed`, from three days before the window on."""
    since = record.start - 3 * DAY
    logged = [
        (time, amount, corners)
        for name, corners in RELEASE.items()
        for time, amount in zip(*record.events(name, optional=True), strict=True)
    ]
    shots = [
        (time + np.array(corners), 120 * amount / (corners[3] + corners[2] - corners[1]))
        for time, amount, corners in [*logged, *assumed]
        if since < time + corners[3] and time < record.now + DAY
    ]
    times = np.unique(np.concatenate([[since], *(corners for corners, _ in shots)]))
    return od.Ramps(times, sum((np.interp(times, at, [0, top, top, 0]) for at, top in shots), np.zeros(len(times))))


def habitual(record: od.Record) -> list[Shot]:
    """Long-acting insulin is a daily habit: it is assumed for up to three days around and between its entries."""
    times, amounts = record.events("long_acting", optional=True)
    shots: list[Shot] = []
    for k, (time, amount) in enumerate(zip(times, amounts, strict=True)):
        gap = times[k + 1] - time if k + 1 < len(times) else np.inf
        days = [day for day in (1, 2, 3) if day * DAY < gap - DAY / 2 or time > times[-1] - 0.75 * DAY]
        days += [-day for day in (1, 2, 3) if time < times[0] + 0.75 * DAY and time - day * DAY < record.first + DAY]
        shots += [(time + day * DAY, amount, RELEASE["long_acting"]) for day in days]
    return shots


def unbolused(record: od.Record) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]:
    """The times and grams of past meals with no bolus logged near them, not even of 0, and the units logged late."""
    eaten, logs = meals(record), [record.events(name, optional=True) for name in ("bolus", "regular")]
    times, units = (np.concatenate(each) for each in zip(*logs, strict=True))
    chosen = (eaten.amounts > SNACK) & (record.start - DAY / 2 < eaten.times) & (eaten.times <= record.now - NEAR)
    after = times - eaten.times[chosen, None]
    alone = ~(np.abs(after) <= NEAR).any(axis=1)
    return eaten.times[chosen][alone], eaten.amounts[chosen][alone], ((after > 0) & (after <= LATE))[alone] @ units


def released(record: od.Record) -> od.Ramps:
    """`injected`, with the insulin that was probably taken but not logged."""
    ratio = carb_ratio(record)
    boluses = [
        (time + NEAR, max(0.9 * grams / ratio - late, 0), (0, 5, 10, 15))
        for time, grams, late in zip(*unbolused(record), strict=True)
    ]
    return injected(record, [*habitual(record), *boluses])


def insulin(record: od.Record, since: float, until: float) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The times and units of all insulin that reached the depot between two times, with rates cut into small doses."""
    edges = np.linspace(since, until, 1 + int(np.ceil((until - since) / 5)))
    middles, basal = (edges[:-1] + edges[1:]) / 2, record.steps("basal_rate", default=0)
    rates = basal(np.maximum(middles, basal.times[0])) + released(record)(middles)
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


def total(record: od.Record, doses: od.Doses) -> float:
    """Of those within the window."""
    return float(doses.amounts[(record.start <= doses.times) & (doses.times < record.now)].sum())


def carb_ratio(record: od.Record) -> float:
    """In g/U: as stated, or else as logged. Who needs much basal insulin cannot cover many grams with one unit."""
    carbs, times = total(record, meals(record)), np.linspace(record.start, record.now, 100)
    covering = sum(total(record, record.doses(name, optional=True)) for name in ("bolus", "regular"))
    basal = 24 * np.mean(record.steps("basal_rate", default=0)(times) + injected(record, habitual(record))(times))
    most = np.clip(400 / max(basal, 1), 3, 30)
    return latest(record, "carb_ratio", float(np.clip(carbs / covering if carbs and covering else 12, 3, most)))


def therapy(record: od.Record) -> tuple[float, float]:
    """The carbohydrate ratio (g/U) and the basal need (U/h) that the therapy within the window suggests."""
    ratio, hours = carb_ratio(record), max((record.now - record.start) / 60, 1)
    given, carbs = insulin(record, record.start, record.now)[1].sum(), total(record, meals(record))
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
    logged = 1 - 0.8 * min(unbolused(record)[1].sum() / max(total(record, eaten), 1), 1)  # how well the log is kept

    def since(doses: od.Doses) -> od.Doses:
        """The doses of the window. What is left of earlier ones is in the initial state."""
        return od.Doses(doses.times[doses.times >= record.start], doses.amounts[doses.times >= record.start])

    with pm.Model() as person:
        priors = {  # median, and sd of the logarithm
            "carb_rise": (3 * logged**0.3 * 70 / latest(record, "weight", 70), 0.35),
            "carb_ratio": (ratio, 0.4),
            "basal_need": (need, 0.2),
            "effectiveness": (0.008, 0.35),
            "carb_error": (0.18 / logged**0.5, 0.4),
            "drift_sd": (0.007, 0.35),
        }
        p = {name: pm.LogNormal(name, np.log(median), sd) for name, (median, sd) in priors.items()}
        p["sensitivity"] = p["carb_rise"] * p.pop("carb_ratio")
        # Without their least values, these times would shrink to follow dips of the sensor.
        for name, (least, median) in {"insulin_time": (30, 45), "meal_time": (20, 40), "drift_time": (10, 20)}.items():
            p[name] = least + pm.LogNormal(f"{name}_excess", np.log(median - least), 0.5)
        path = od.trajectory(
            system,
            params=p,
            initial={"G": pm.LogNormal("G0", np.log(140), 0.5), "drift": 0.0}
            | on_board(["depot", "plasma", "active"], record.start - given_at, given, p["insulin_time"])
            | on_board(["stomach", "gut"], record.start - eaten.times, eaten.amounts, p["meal_time"]),
            inputs={"basal_rate": record.steps("basal_rate", default=0), "injected": released(record)},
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
                sd = (0.001 + error) * (level + TARGET) / 2  # never 0, even where readings repeat
                reading = pm.StudentT.dist(nu=4, mu=level, sigma=sd)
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
    recent = [record.since(record.now - 15).measurements(name).values[-1:] for name in measured if name in record]
    low = (np.concatenate([[], *recent]) < SUSPEND).any()
    usual = 1.25 ** np.round(np.log(need) / np.log(1.25))  # so that the cost stays the same from one step to the next

    def risk(t: od.Expression, x: od.Symbols, u: od.Symbols, p: od.Symbols) -> od.Expression:
        off = np.log(np.maximum(x.G, 10) / TARGET)
        effort = 1e-3 * (u.basal_rate / usual - 1) ** 2 if pump else 0
        return off**2 + 3 * np.minimum(off, 0) ** 2 + effort

    def up_to(most: float) -> tuple[float, float | od.Steps]:
        return 0, od.Steps(record.now + np.array([0, 30]), [0, most]) if low else most

    return od.Problem(
        system,
        horizon=240,
        intervals=16,
        controls={"depot": up_to(3 * need + 1.5 * eaten.amounts[announced].max(initial=0) / ratio)}
        | {"stomach": (0, SNACK)}
        | ({"basal_rate": up_to(4 * need)} if pump else {}),
        dose_times={"depot": np.union1d([0], ahead[announced]), "stomach": np.arange(0, 240, 15)},
        inputs={"injected": released(record)} | ({} if pump else {"basal_rate": 0}),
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
