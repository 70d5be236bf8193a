"""The published example of the R package posologyr, under the model of Goti and others (2018)."""

import numpy as np
import pytest
from scipy.optimize import minimize

import odeplan as od

MEDIANS, VARIANCES = np.array([4.5 * (65 / 120) ** 0.8, 58.4, 38.4]), np.array([0.147, 0.510, 0.282])
GIVEN = {"central": od.Doses([0, 24.2], [2000, 1000])}


def kinetics(t, x, u, p):
    level = x.central / p.Vc
    exchange = 6.5 * (level - x.tissue / p.Vp)
    return {"central": -p.CL * level - exchange, "tissue": exchange, "area": level}


BODY = od.System(
    kinetics,
    states=["central", "tissue", "area"],
    params=["CL", "Vc", "Vp"],
    routes={"central": od.Route(duration=2)},
    tolerance=1e-9,
)


def course(effects):
    params = dict(zip(BODY.params, MEDIANS * np.exp(effects), strict=True))
    return params, od.simulate(
        BODY, params=params, initial=dict.fromkeys(BODY.states, 0), doses=GIVEN, start=0, times=[13, 24, 48]
    )


def deviance(effects):
    params, path = course(effects)
    levels = path["central"].values[[0, 2]] / params["Vc"]
    sds = 3.4 + 0.227 * levels
    return np.sum(((levels - [12, 9.5]) / sds) ** 2 + 2 * np.log(sds)) + np.sum(effects**2 / VARIANCES)


def test_the_best_fit_and_its_next_dose_are_the_published_ones():
    params, path = course(minimize(deviance, np.zeros(3), options={"eps": 1e-5}).x)
    assert np.diff([0, *path["area"].values[1:]]) == pytest.approx([337.9, 325.3], abs=0.05)
    now = od.Scenarios(
        params=params, state={name: path[name][-1] for name in ("central", "tissue")} | {"area": 0}, time=48
    )
    stated = {
        "controls": {"central": (0, 5000)},
        "dose_costs": {"central": 1},
        "bounds": {"area": (od.Steps([48, 72], [None, 400]), None)},
    }
    assert od.plan(now, od.Problem(BODY, horizon=24, intervals=1, **stated)).controls["central"][0] == pytest.approx(
        1412, abs=0.5
    )
