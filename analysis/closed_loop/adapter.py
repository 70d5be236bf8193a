"""A simglucose patient as a plant for `od.Controller`, which sees the patient's chart and samples and nothing else."""

import numpy as np
import pandas as pd

import odeplan as od
from analysis.closed_loop.simulator import VirtualPatient


class Plant:
    """Keeps the record, with insulin in hours of the usual basal rate."""

    def __init__(self, patient: VirtualPatient) -> None:
        self.patient, self.announced, chart = patient, True, patient.chart
        self.rows = [{"time": patient.time, "weight": chart.weight, "carb_ratio": chart.carb_ratio * chart.basal_rate}]

    def stop_announcing(self) -> None:
        """From now on the record holds no meals."""
        self.announced = False
        self.rows.append({"time": self.patient.time, "unlogged": 1})

    def record(self) -> od.Record:
        return od.read_record(pd.DataFrame(self.rows), now=self.patient.time)

    def give(self, basal: float, bolus: float, until: float) -> None:
        """Give the bolus and hold the rate until then, or until a meal is announced. Then read the sensor."""
        patient, usual = self.patient, self.patient.chart.basal_rate
        self.rows.append({"time": patient.time, "basal": basal, "bolus": bolus or np.nan})
        sample = patient.give(usual * basal, usual * bolus)
        while patient.time < until and not (self.announced and sample.carbs):
            sample = patient.give(usual * basal)
        carbs = self.announced * sample.carbs or np.nan
        self.rows.append({"time": patient.time, "glucose": sample.reading, "carbs": carbs})

    def __call__(self, plan: od.Plan) -> od.Record:
        self.give(plan.controls["basal"][0], plan.controls["depot"][0], plan.times[1])
        return self.record()
