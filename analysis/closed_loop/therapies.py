"""One simglucose patient's days under one therapy, after a first day of basal-bolus."""

import time
import warnings
from collections import Counter
from typing import Any

import numpy as np

import odeplan as od
from analysis.closed_loop import pump
from analysis.closed_loop.adapter import Plant
from analysis.closed_loop.memory import rare_collections
from analysis.closed_loop.simulator import DAY, PATIENTS, SAMPLE_TIME, VirtualPatient


@rare_collections()
def one_patient(name: str, *, therapy: str, seed: int, lead_in: float = DAY, span: float = 2 * DAY) -> dict[str, Any]:
    """The course of the `span` minutes after `lead_in` under "basal-bolus", "pid", "tuned-pid" or "odeplan"."""
    own_seed, began = seed + PATIENTS.index(name), time.process_time()
    patient, steps = VirtualPatient(name, own_seed), Counter[str]()
    patient.follow("basal-bolus", lead_in)
    first = len(patient.samples)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", od.OdeplanWarning)
        if therapy == "odeplan":
            steps = _control(patient, lead_in + span, own_seed)
        else:
            patient.follow(therapy, lead_in + span)
    samples = patient.samples[first:]
    return {
        "glucose": np.round(patient.glucose[first:], 3),
        "insulin": np.round([each.basal_rate * SAMPLE_TIME / 60 + each.bolus for each in samples], 4),
        "carbs": [each.carbs for each in samples],
        "steps": steps,
        "warnings": Counter(" ".join(str(each.message).split()[:3]) for each in caught),
        "seconds": time.process_time() - began,
    }


def _control(patient: VirtualPatient, end: float, seed: int) -> Counter[str]:
    """Close the loop until `end`, and count the steps by their outcome."""
    plant, controller, steps = Plant(patient, end), od.Controller(pump, random_seed=seed), Counter[str]()
    record = plant.record()
    while patient.time < end:
        plan = controller.step(record)
        steps["safe" if plan.safe else "failed" if plan.method == "fallback" else "unsafe"] += 1
        record = plant(plan)
    return steps
