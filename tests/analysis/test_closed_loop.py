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


def test_the_range_includes_its_ends_and_a_run_ends_where_it_fails():
    assert simglucose_report.score([50, 69, 70, 180, 181]) == {
        "in range": 40,
        "under 70": 40,
        "lowest": 50,
        "failed": 0,
    }
    for failing in (40, 600):
        lived = simglucose_report.until_failure([100, 41, 599, failing, 100])
        assert (lived, simglucose_report.score(lived)["failed"]) == ([100, 41, 599, failing], 1)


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
def test_the_old_stomach_gives_the_glucose_of_that_version():
    patient = simulator.VirtualPatient("adult001", 0, "GuardianRT", ((1, 80),), old_stomach=True)
    while patient.time < 180:
        patient.give(patient.chart.basal_rate)
    assert patient.glucose[-1] == pytest.approx(297.526, abs=0.01)  # from simglucose 0.2.2


@needs_simglucose
@pytest.mark.parametrize("announced", [True, False])
def test_the_adapter_gives_the_plan_and_shows_only_what_a_clinic_knows(announced):
    patient = simulator.VirtualPatient("adult001", 0, meals=((1, 50),))
    plant, usual = Plant(patient), patient.chart.basal_rate
    if not announced:
        plant.stop_announcing()
    record = plant(SimpleNamespace(times=[0, 90, 120], controls={"basal": [0.6, 9], "depot": [1.5, 9]}))
    assert record.now == record.measurements("glucose").times[-1] == (63 if announced else 90)
    assert [each.bolus for each in patient.samples[:2]] == pytest.approx([1.5 * usual, 0], abs=1e-3)
    assert patient.samples[-1].basal_rate == pytest.approx(0.6 * usual, abs=1e-3)
    assert record.doses("carbs", optional=True).amounts.sum() == pytest.approx(50 * announced)
    most = pump.TOLD.problem(record).stated.controls["depot"][1](record.now)
    assert most * usual == pytest.approx(2 * 50 / 10 * announced)  # the patient's ratio in simglucose's Quest.csv
