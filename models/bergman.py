"""Bergman's minimal model of glucose and insulin, as in Lefringhausen, Springer and Hirche (arXiv:2512.08013).

The record has `glucose` (mg/dL), `insulin` (a rate into the plasma, mU/L a minute, from its time on) and `meal` (a
size in mg/dL). It starts from a fasting state. For research only: this is not a medical device.
"""

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import NDArray
from scipy.integrate import odeint

import odeplan as od

time_unit = "min"
units = {"glucose": "mg/dL"}
measured = ["glucose"]

BASAL_INSULIN = 7
MEAL_RATE = 0.05
TARGET = 80
MEASUREMENT_SD = 8
LOG_PARAMS = {"p2": (-4.26, 0.18), "p3": (-13.27, 0.28), "n": (-1.66, 0.23)}  # the priors' means and sds
INITIAL = {"G": (80, 8), "X": (0, 0.001), "I": (7, 2)}


def dynamics(t: od.Expression, x: od.Symbols, u: od.Symbols, p: od.Symbols) -> dict[str, od.Expression]:
    """G is glucose, X the action of insulin, and I plasma insulin."""
    return {
        "G": -x.X * x.G + u.meal,
        "X": -p.p2 * x.X + p.p3 * (x.I - BASAL_INSULIN),
        "I": -p.n * (x.I - BASAL_INSULIN) + u.insulin,
    }


system = od.System(dynamics, states=["G", "X", "I"], params=["p2", "p3", "n"], inputs=["insulin", "meal"], step=0.5)


def model(record: od.Record) -> pm.Model:
    """The published priors, and measurements with an sd of 8 mg/dL."""
    glucose = record.measurements("glucose")
    with pm.Model() as patient:
        path = od.trajectory(
            system,
            params={name: pm.LogNormal(name, *prior) for name, prior in LOG_PARAMS.items()},
            initial={name: pm.Normal(f"{name}0", *prior) for name, prior in INITIAL.items()},
            inputs={"insulin": record.steps("insulin", default=0), "meal": record.pulses("meal", MEAL_RATE)},
            start=record.start,
            end=record.now,
            times=glucose.times,
        )
        pm.Normal("glucose", path["G"], MEASUREMENT_SD, observed=glucose.values)
    return patient


def problem(record: od.Record) -> od.Problem:
    """Six hours of insulin that hold glucose near 80 mg/dL, and always from 70 to 180."""
    return od.Problem(
        system,
        horizon=360,
        intervals=720,
        controls={"insulin": (0, 20)},
        inputs={"meal": record.pulses("meal", MEAL_RATE)},
        bounds={"G": (70, 180)},
        running_cost=lambda t, x, u, p: (x.G - TARGET) ** 2 + 1e-3 * u.insulin**2,
        terminal_cost=lambda t, x, p: 10 * (x.G - TARGET) ** 2,
    )


def sensors(record: od.Record) -> dict[str, od.Sensor]:
    """A reading each quarter of an hour."""
    return {"G": od.Sensor(every=15, sd=MEASUREMENT_SD)}


def example(random_seed: int) -> od.Record:
    """A patient from the priors, measured 200 times in the twelve hours before time 0, with dinner an hour away."""
    rng = np.random.default_rng(random_seed)
    p = od.Symbols({name: rng.lognormal(*prior) for name, prior in LOG_PARAMS.items()})
    initial = [rng.normal(*prior) for prior in INITIAL.values()]
    gain = 0.22 * (2e-6 / (0.015 * 0.21)) / (p.p3 / (p.p2 * p.n))  # less insulin for a more sensitive patient
    meals = {-600: 60, -300: 90, 60: 80}
    rates: dict[int, od.Expression] = {-720: 0, -600: gain * meals[-600], -540: 0, -300: gain * meals[-300], -240: 0}

    def slope(state: NDArray[np.float64], t: float) -> list[od.Expression]:
        insulin = rates[max(begun for begun in rates if begun <= t)]
        meal = sum(size * MEAL_RATE * np.exp(-MEAL_RATE * (t - at)) for at, size in meals.items() if at <= t)
        x, u = od.Symbols(dict(zip(INITIAL, state, strict=True))), od.Symbols({"insulin": insulin, "meal": meal})
        return list(dynamics(t, x, u, p).values())

    # An adaptive solver, so that the patient shares no numerical error with the model.
    times = np.sort(rng.uniform(-720, 0, 200)).round(2)
    truth = odeint(slope, initial, [-720, *times], hmax=10, rtol=1e-8, atol=1e-10)[1:, 0]
    parts = [
        {"time (min)": times, "glucose (mg/dL)": rng.normal(truth, MEASUREMENT_SD).round(1)},
        {"time (min)": list(rates), "insulin (mU/L/min)": list(rates.values())},
        {"time (min)": list(meals), "meal (mg/dL)": list(meals.values())},
    ]
    return od.read_record(pd.concat(map(pd.DataFrame, parts)).sort_values("time (min)"), now=0)
