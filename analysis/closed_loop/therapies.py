"""One simglucose patient's day under one therapy, in either of two protocols."""

import time
import warnings
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

import odeplan as od
from analysis.closed_loop import pump
from analysis.closed_loop.adapter import Plant
from analysis.closed_loop.memory import rare_collections
from analysis.closed_loop.simulator import DAY, PATIENTS, Meals, VirtualPatient

_CAUTIOUS = 0.6  # of the chart's bolus, before the scored day: all of it sends some children below 30 mg/dL


@dataclass(frozen=True)
class Protocol:
    """The scored day follows a `run_in` of so many minutes with announced meals, the same for each therapy."""

    file: pump.Pump
    announced: bool
    sensor: str
    meals: Meals
    run_in: float


PROTOCOLS = {
    "announced": Protocol(pump.TOLD, True, "Dexcom", (), DAY + 300),
    "unannounced": Protocol(pump.UNTOLD, False, "GuardianRT", ((7, 60), (12, 50), (32, 40), (37, 80), (44, 60)), DAY),
}


@rare_collections()
def one_day(key: str, *, protocol: str, therapy: str, span: float = DAY) -> dict[str, Any]:
    """The course under "odeplan" or "basal-bolus" of the patient and seed that `key` names, as in "adult001-7"."""
    (name, number), own, began = key.split("-"), PROTOCOLS[protocol], time.process_time()
    seed = len(PATIENTS) * int(number) + PATIENTS.index(name)
    patient = VirtualPatient(name, seed, own.sensor, own.meals, old_stomach=not own.announced)
    plant, found = Plant(patient), {}
    while patient.time < own.run_in:
        carbs = np.nan_to_num(plant.rows[-1].get("carbs", 0))
        plant.give(1, _CAUTIOUS * carbs / plant.rows[0]["carb_ratio"], min(patient.time + 30, own.run_in))
    first = len(patient.samples)
    if not own.announced:
        plant.stop_announcing()
    if therapy == "odeplan":
        found = _control(plant, own.file, own.run_in + span, seed)
    else:
        patient.follow_basal_bolus(own.run_in + span)
    day = slice(first, first + round(span / patient.every))
    return found | {
        "glucose": np.round(patient.glucose[day], 2),
        "readings": np.round([each.reading for each in patient.samples[day]], 2),
        "seconds": time.process_time() - began,
    }


def _control(plant: Plant, file: pump.Pump, end: float, seed: int) -> dict[str, Any]:
    """Close the loop until `end`. For each plan: its bound if it was safe, and the lowest glucose while it ran."""
    controller, patient = od.Controller(file, risk=file.risk, feedback=True, random_seed=seed), plant.patient
    record, plans = plant.record(), list[dict[str, Any]]()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", od.OdeplanWarning)
        while patient.time < end:
            plan, lived = controller.step(record), len(patient.glucose)
            record = plant(plan)
            if plan.whole is None:
                bound = plan.certificate.bound if plan.safe and plan.certificate else None
                plans.append({"bound": bound, "reacts": plan.reacts})
            plans[-1]["lowest"] = min(plans[-1].get("lowest", np.inf), *patient.glucose[lived:])
    whole = controller.certificate
    return {
        "plans": plans,
        "bound": whole and whole.bound,
        "void": bool(whole and whole.void),
        "warnings": Counter(" ".join(_words(str(each.message))[:5]) for each in caught),
    }


def _words(text: str) -> list[str]:
    return [each for each in text.split() if each.isalpha()]
