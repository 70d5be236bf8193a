"""The model file of the simglucose studies: an insulin pump with a hard floor on glucose, told of meals or not.

Insulin is counted in hours of the patient's usual basal rate, and its states hold what is given beyond that rate.
The equations are far simpler than the simulator's. All numbers were chosen on patients 1 to 3 of each age group.
"""

from dataclasses import dataclass

import numpy as np
import pymc as pm

import odeplan as od

FLOOR = 54  # mg/dL
_INSULIN_TIME, _STOMACH_TIME = 45, 30
_DRIFT_SD, _DRIFT_TIME = 0.0006, 60  # of the relative rate at which glucose changes for other reasons
_ERROR_SD, _ERROR_TIME = 11, 42  # the sensor's error wanders


def dynamics(t: od.Expression, x: od.Symbols, u: od.Symbols, p: od.Symbols) -> dict[str, od.Expression]:
    """Insulin passes three stages, and a share of it acts only after a fourth. Carbohydrate passes two."""
    acting, lingering = x.active / p.action_time, x.late / p.late_time
    return {
        "G": _rise(x, u, p)
        - p.sensitivity * ((1 - p.late_share) * acting * (0.4 + 0.6 * x.G / 120) + p.late_share * lingering)
        - p.effectiveness * (x.G - p.resting)
        + x.drift * x.G,
        "depot": (u.basal - 1) / 60 - x.depot / _INSULIN_TIME,
        "plasma": (x.depot - x.plasma) / _INSULIN_TIME,
        "active": x.plasma / _INSULIN_TIME - acting,
        "late": acting - lingering,
        "stomach": -x.stomach / _STOMACH_TIME,
        "gut": x.stomach / _STOMACH_TIME - x.gut / p.gut_time,
        "drift": -x.drift / _DRIFT_TIME,
        "error": -x.error / _ERROR_TIME,
    }


def _rise(x: od.Symbols, u: od.Symbols, p: od.Symbols) -> od.Expression:
    """Noise stands for unannounced meals. The filter needs it to go both ways in the `past`, but no plan does."""
    return p.carb_rise * np.fmax(x.gut / p.gut_time, -u.past)


@dataclass
class Pump:
    """Serves as a model file.

    Attributes:
        every, risk: The minutes between decisions, and the risk of each plan.
        appetite: The sd of the grams that are eaten unannounced in one minute.
        gut_time: The prior's median of the minutes that absorption takes.
        unevenness, ripple: How far absorption strays from its curve: as a share of it for good, and in minutes of it
            for a while.
        target, low, high: In mg/dL. The cost is steeper under `low` and over `high`, by these `weights`.
        effort, most: The cost of leaving the usual basal rate, and the highest multiple of it.
    """

    every: float
    risk: float
    appetite: float
    gut_time: float
    unevenness: float
    ripple: float
    target: float
    low: float
    high: float
    weights: tuple[float, float]
    effort: float
    most: float

    measured = ("glucose",)

    def __post_init__(self) -> None:
        self.control_columns = {"depot": "bolus"}
        self.grid = np.append(np.arange(0, 240, self.every), [240, 270, 300, 360, 420, 480])
        self.system = od.System(
            dynamics,
            states=["G", "depot", "plasma", "active", "late", "stomach", "gut", "drift", "error"],
            params=[
                "carb_rise",
                "sensitivity",
                "action_time",
                "late_time",
                "late_share",
                "gut_time",
                "effectiveness",
                "resting",
            ],
            inputs=["basal", "unlogged", "past"],
            outputs=lambda t, x, u, p: {"shown": x.G + x.error},
            noise=self._noise,
            step=15,
        )

    def _noise(self, t: od.Expression, x: od.Symbols, u: od.Symbols, p: od.Symbols) -> dict[str, od.Expression]:
        rise = _rise(x, u, p)
        return {
            "G": self.unevenness * rise * np.sqrt(2 * 30),
            "drift": _DRIFT_SD * np.sqrt(2 / _DRIFT_TIME),
            "error": np.sqrt((_ERROR_SD**2 + (self.ripple * rise) ** 2) * 2 / _ERROR_TIME),
        } | ({"stomach": self.appetite * u.unlogged} if self.appetite else {})

    def model(self, record: od.Record) -> pm.Model:
        """The record begins at rest, and its `weight` and `carb_ratio` are those of the patient's chart."""
        readings = record.measurements("glucose")
        priors = {  # median, and sd of the logarithm
            "carb_rise": (340 / _charted(record, "weight"), 0.3),
            "carb_ratio": (1.25 * _charted(record, "carb_ratio"), 0.25),
            "action_time": (55, 0.4),
            "late_time": (350, 0.45),
            "gut_time": (self.gut_time, 0.25),
            "effectiveness": (0.005, 0.4),
            "resting": (143, 0.06),
        }
        with pm.Model() as patient:
            p = {name: pm.LogNormal(name, np.log(median), sd) for name, (median, sd) in priors.items()}
            p["sensitivity"] = p["carb_rise"] * p.pop("carb_ratio")
            p["late_share"] = pm.LogitNormal("late_share", 0.2, 0.9)
            path = od.trajectory(
                self.system,
                params=p,
                initial=dict.fromkeys(self.system.states, 0.0) | {"G": p["resting"]},
                inputs={
                    "basal": record.steps("basal", default=1),
                    "unlogged": record.steps("unlogged", default=0),
                    "past": 100,
                },
                doses={"depot": record.doses("bolus", optional=True), "stomach": record.doses("carbs", optional=True)},
                start=record.start,
                end=record.now,
                times=readings.times,
            )
            pm.Normal("glucose", path["shown"], 3, observed=readings.values)
        return patient

    def problem(self, record: od.Record) -> od.Problem:
        """Eight hours of basal rates, and a bolus now for a meal that has just been announced."""
        meals = record.doses("carbs", optional=True)
        bolus = meals.amounts[meals.times >= record.now].sum() / _charted(record, "carb_ratio")
        return od.Problem(
            self.system,
            grid=self.grid,
            controls={"basal": (0, self.most), "depot": (0, 2 * bolus)},
            dose_times={"depot": [0]},
            inputs={"unlogged": 1, "past": 0},
            doses={"stomach": meals},
            running_cost=self._cost,
            bounds={"G": (FLOOR, None)},
        )

    def _cost(self, t: od.Expression, x: od.Symbols, u: od.Symbols, p: od.Symbols) -> od.Expression:
        level = np.log(np.fmax(x.G, 10))
        return (
            (level - np.log(self.target)) ** 2
            + self.weights[0] * np.fmin(level - np.log(self.low), 0) ** 2
            + self.weights[1] * np.fmax(level - np.log(self.high), 0) ** 2
            + self.effort * (u.basal - 1) ** 2
        )

    def sensors(self, record: od.Record) -> dict[str, od.Sensor]:
        return {"shown": od.Sensor(times=self.grid[1:], sd=3, column="glucose")}


def _charted(record: od.Record, name: str) -> float:
    return float(record.events(name)[1][0])


TOLD = Pump(
    every=15, risk=0.02, appetite=0, gut_time=110, unevenness=0.05, ripple=15,
    target=110, low=92, high=155, weights=(8, 4), effort=3e-3, most=5,
)  # fmt: skip
UNTOLD = Pump(
    every=10, risk=0.05, appetite=2.5, gut_time=45, unevenness=0.02, ripple=8,
    target=115, low=100, high=160, weights=(20, 4), effort=1e-4, most=30,
)  # fmt: skip
