"""Replanning to a risk, on a tank whose posterior and risk have closed forms."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import odeplan as od

RISK = 0.02
TANK = od.System(lambda t, x, u, p: {"level": u.inflow}, states=["level"], inputs=["inflow"], step=0.5)


def model(record):
    y = record.measurements("y")
    with pm.Model() as declared:
        path = od.trajectory(
            TANK, initial={"level": pm.Normal("level0", 5, 1)}, inputs={"inflow": 0}, start=0, end=1, times=y.times
        )
        pm.Normal("y", path["level"], 1, observed=y.values)
    return declared


def problem(record):
    return od.Problem(
        TANK,
        horizon=1,
        intervals=1,
        controls={"inflow": (0, 10)},
        bounds={"level": (None, 10)},
        terminal_cost=lambda t, x, p: -x.level,
    )


@pytest.fixture
def step():
    """Plans from some readings. Gives the plan's inflow, and its exact risk."""
    controller = od.Controller(SimpleNamespace(system=TANK, model=model, problem=problem), risk=RISK, random_seed=3)

    def planned(*readings):
        table = pd.DataFrame({"time": np.arange(len(readings)) / 10, "y": readings})
        plan, count = controller.step(od.read_record(table, now=1)), 1 + len(readings)
        inflow = plan.controls["inflow"][0]
        risk = stats.norm((5 + sum(readings)) / count, count**-0.5).sf(10 - inflow)
        assert plan.safe
        assert plan.certificate.confidence == 0.99
        assert risk <= plan.certificate.bound <= RISK
        return inflow, risk

    return planned


def test_without_news_the_running_plan_is_often_kept_and_grows_no_dearer(step):
    inflows = np.array([step(5.0)[0] for _ in range(12)])
    assert np.isclose(np.diff(inflows), 0, atol=1e-12).sum() >= 4
    assert inflows[1:].mean() >= inflows[0] - 0.1


def test_a_running_plan_that_has_become_risky_is_given_up(step):
    before, _ = step(5.0)
    assert stats.norm(19 / 3, 3**-0.5).sf(10 - before) > 2 * RISK
    assert step(5.0, 9.0)[0] < before


def test_a_running_plan_that_has_become_too_careful_is_given_up(step):
    before, _ = step(5.0)
    inflow, risk = step(5.0, 3.0)
    assert inflow > before + 0.5
    assert risk > RISK / 50
