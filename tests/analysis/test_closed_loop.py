from datetime import datetime
from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from analysis.closed_loop import bergman_report, pump, replanning, simglucose_report, simulator
from analysis.closed_loop.adapter import Plant
from analysis.glucose.patients import draw_patient
from analysis.runner import Results

needs_simglucose = pytest.mark.skipif(find_spec("simglucose") is None, reason="simglucose is not installed")


def test_both_loops_begin_alike_and_are_scored_over_the_same_evening():
    value = replanning.one_patient(700_000, dinner=1.3, meal_error=0, steps=2)
    held, given = value["insulin"]["open"], value["insulin"]["closed"]
    assert len(held) == len(given) == 24
    assert held[0] == given[0]
    untreated = draw_patient(700_000, dinner=1.3).apply([0, 360], [0]).cost
    assert max(value["open"]["cost"], value["closed"]["cost"]) < untreated / 3
    worse = value | {"closed": value["open"] | {"cost": 2 * value["open"]["cost"], "violated": True, "failed": [15]}}
    text = bergman_report.tabulate(Results({0: worse, 1: worse}, {2: "SolverError"}))
    assert "closed over open: 2.000" in text
    assert "closed loop alone: 2" in text
    assert "neither arm: 1" in text


def test_the_interval_of_a_paired_ratio_agrees_with_the_bootstrap():
    rng = np.random.default_rng(0)
    other = rng.lognormal(0, 0.4, 300)
    own = other * rng.normal(0.7, 0.1, 300)
    expected = stats.bootstrap(
        (own, other), lambda a, b, axis: a.mean(axis) / b.mean(axis), paired=True, random_state=rng
    )
    found = bergman_report.paired_ratio(list(own), list(other))
    np.testing.assert_allclose([found.low, found.high], expected.confidence_interval, atol=0.001)


def test_the_range_includes_its_ends():
    found = simglucose_report.score([50, 69, 70, 180, 181])
    assert found == {"70 to 180": 40, "under 70": 40, "under 54": 20, "over 180": 20, "mean": 110}


@needs_simglucose
def test_the_patient_is_simglucoses_own():
    parts, patient = simulator.load(), simulator.VirtualPatient("child003", 5)
    world = parts.T1DSimEnv(
        parts.T1DPatient.withName("child#003"),
        parts.CGMSensor.withName("Dexcom", seed=5),
        parts.InsulinPump.withName("Insulet"),
        parts.RandomScenario(datetime(2024, 1, 1), seed=5),
    )
    world.reset()
    for _ in range(10):
        expected = world.step(parts.Action(basal=0.02, bolus=0.1))
        assert patient.give(1.2, 0.3).reading == pytest.approx(expected.observation.CGM, rel=1e-9)
        assert patient.glucose[-1] == pytest.approx(expected.info["bg"], rel=1e-9)


@needs_simglucose
def test_the_adapter_gives_the_plan_and_shows_only_what_a_clinic_knows():
    patient = simulator.VirtualPatient("adult001", 0)
    patient.follow("basal-bolus", 6)
    assert patient.samples[0].basal_rate == pytest.approx(patient.chart.basal_rate, rel=1e-3)
    plant = Plant(patient, end=1440)

    def plan(bolus):
        return SimpleNamespace(
            times=patient.time + np.array([0, 30, 60]),
            controls={"basal_rate": np.array([0.6, 9]), "depot": np.array([bolus, 9])},
        )

    record = plant(plan(1.5))
    assert record.now == 30
    np.testing.assert_allclose(record.events("bolus"), [[6], [1.5]])
    np.testing.assert_allclose(record.steps("basal_rate")([6, 29]), 0.6)
    while not patient.samples[-1].carbs:
        record = plant(plan(0))
    assert set(record.columns) == {
        "glucose",
        "carbs",
        "basal_rate",
        "bolus",
        "weight",
        "carb_ratio",
        "usual_basal_rate",
    }
    assert record.measurements("glucose").times[-1] == record.now == patient.time
    usual = patient.samples[-1].carbs / 10  # the patient's ratio in simglucose's Quest.csv
    low, high = (limit(record.now) for limit in pump.problem(record).stated.controls["depot"])
    assert low < usual < high < 2 * usual


@needs_simglucose
@pytest.mark.parametrize("name", ["adult001", "child001"])
def test_the_tuned_pid_scales_with_the_usual_basal_rate(name):
    patient = simulator.VirtualPatient(name, 0)
    patient.follow("tuned-pid", 12)
    before, last, given = patient.samples[1:]
    wanted = 60 * (2.8e-4 * (last.reading - 30) + 0.015 * (last.reading - before.reading) / 3)
    assert given.basal_rate == pytest.approx(max(wanted, 0) * patient.chart.basal_rate, abs=1e-3)
