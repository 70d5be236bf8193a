"""simglucose's virtual patients, sensor, pump, meals and controllers (Xie, 2018; MIT licence), seen from a clinic."""

import importlib
import importlib.util
import sys
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import pandas as pd

from odeplan import DataError

GROUPS = ("adult", "adolescent", "child")
PATIENTS = tuple(f"{group}{number:03}" for group in GROUPS for number in range(1, 11))
DAY = 1440
Meals = tuple[tuple[int, int], ...]

_PARTS = {
    "BBController": "controller.basal_bolus_ctrller",
    "Action": "controller.base",
    "T1DPatient": "patient.t1dpatient",
    "CGMSensor": "sensor.cgm",
    "InsulinPump": "actuator.pump",
    "RandomScenario": "simulation.scenario_gen",
    "CustomScenario": "simulation.scenario",
    "T1DSimEnv": "simulation.env",
}


@dataclass(frozen=True)
class Chart:
    """What a clinic knows of a patient: `weight` (kg), `basal_rate` (U/h) and `carb_ratio` (g/U)."""

    weight: float
    basal_rate: float
    carb_ratio: float


@dataclass(frozen=True)
class Sample:
    """The minutes up to `time`: the sensor's `reading` (mg/dL), the announced `carbs` (g), and the dose given."""

    time: float
    reading: float
    carbs: float
    basal_rate: float
    bolus: float


class VirtualPatient:
    """One of `PATIENTS` from midnight on, with an Insulet pump. `seed` fixes the noise, and random meals.

    Args:
        meals: In place of random ones, the hour and the grams of each.
        old_stomach: Absorb them as up to version 0.2.2, which is far faster.

    Attributes:
        every: The minutes between readings, and between changes of the pump's rate.
        chart, samples: All that a controller may see.
        glucose: The truth in each sample, for scoring.
    """

    def __init__(
        self, name: str, seed: int, sensor: str = "Dexcom", meals: Meals = (), *, old_stomach: bool = False
    ) -> None:
        if name not in PATIENTS:
            raise DataError(f"There is no patient {name!r}. Name one such as adult001, adolescent010 or child005.")
        parts, own_name = load(), f"{name[:-3]}#{name[-3:]}"
        row, therapy = (
            pd.read_csv(parts.folder / "params" / file, index_col="Name").loc[own_name]
            for file in ("vpatient_params.csv", "Quest.csv")
        )
        # Attributes of a namespace are read far faster than those of a pandas row, with the same result.
        kind = _with_old_stomach(parts.T1DPatient) if old_stomach else parts.T1DPatient
        patient = kind(SimpleNamespace(Name=own_name, **row), init_state=row.iloc[1:14].to_numpy(float))
        start = datetime(2024, 1, 1)
        self._world = parts.T1DSimEnv(
            patient,
            parts.CGMSensor.withName(sensor, seed=seed),
            parts.InsulinPump.withName("Insulet"),
            parts.CustomScenario(start, list(meals)) if meals else parts.RandomScenario(start, seed=seed),
        )
        self._latest, self.every = self._world.reset(), float(self._world.sample_time)
        self.chart = Chart(float(row["BW"]), float(row["u2ss"] * row["BW"] / 100), float(therapy["CR"]))
        self.samples: list[Sample] = []
        self.glucose: list[float] = []

    @property
    def time(self) -> float:
        return self.every * len(self.samples)

    def give(self, basal_rate: float, bolus: float = 0.0) -> Sample:
        """Live through one sample with `basal_rate` (U/h) and `bolus` (U), as far as the pump can give them."""
        pump = self._world.pump
        action = load().Action(basal=pump.basal(basal_rate / 60), bolus=pump.bolus(bolus / self.every))
        self._latest = self._world.step(action)
        reading, carbs = self._latest.observation.CGM, self.every * self._latest.info["meal"]
        given = float(60 * action.basal), float(self.every * action.bolus)
        self.samples.append(Sample(self.time + self.every, float(reading), float(carbs), *given))
        self.glucose.append(float(self._latest.info["bg"]))
        return self.samples[-1]

    def follow_basal_bolus(self, until: float) -> None:
        """Live until then under simglucose's own controller."""
        controller = load().BBController()
        while self.time < until:
            observation, reward, done, info = self._latest
            action = controller.policy(observation, reward, done, **info)
            self.give(60 * action.basal, self.every * action.bolus)


def _with_old_stomach(patient: Any) -> Any:
    """Those versions took a meal's grams for milligrams where they set the rate of emptying (their issue 41)."""

    def model(t: float, x: Any, action: Any, params: Any, left: float, eaten: float) -> Any:
        return patient.model(t, x, action, params, left, eaten / 1000)

    return type("OldPatient", (patient,), {"model": staticmethod(model)})


@cache
def load() -> SimpleNamespace:
    """simglucose's classes by name, and its `folder`.

    Its `__init__` only registers it with a Gym of 2017, and is not run. Its modules ask `pkg_resources`, which
    setuptools has dropped, for the paths of their tables; a stand-in answers while they are imported.
    """
    spec = importlib.util.find_spec("simglucose")
    if spec is None or spec.origin is None:
        raise DataError("simglucose is not installed. Run: pip install --no-deps simglucose==0.2.11")
    folder, real = Path(spec.origin).parent, sys.modules.get("pkg_resources")
    stand_in: Any = SimpleNamespace(resource_filename=lambda package, name: str(folder / name))
    sys.modules.setdefault("simglucose", importlib.util.module_from_spec(spec))
    sys.modules["pkg_resources"] = real or stand_in
    try:
        parts = {name: getattr(importlib.import_module(f"simglucose.{path}"), name) for name, path in _PARTS.items()}
    finally:
        if real is None:
            del sys.modules["pkg_resources"]
    return SimpleNamespace(folder=folder, **parts)
