"""Cascaded tanks: a pump fills the upper one, which drains into the lower one. Either can overflow.

The record has `pump` (V, from its time on) and `level` (V), the lower tank's sensor, which reads at most 10 V. The
priors suit the benchmark rig of Schoukens, Mattsson, Wigren and Noël (doi:10.4121/12960104).
"""

import numpy as np
import pymc as pm

import odeplan as od

time_unit = "s"
units = {"pump": "V", "level": "V"}
measured = ["level"]

BRIM, TARGET = 10, 7


def positive(value: od.Expression, width: float = 0.1) -> od.Expression:
    """max(value, 0), with its corner rounded so that solvers see a slope."""
    return (value + np.sqrt(value**2 + width**2)) / 2


def dynamics(t: od.Expression, x: od.Symbols, u: od.Symbols, p: od.Symbols) -> dict[str, od.Expression]:
    """Outflow follows Torricelli's law. The upper level is not measured, so its brim sets its scale."""
    drained, spilled = p.upper_outlet * np.sqrt(positive(x.upper)), positive(x.upper - BRIM) / 4
    return {
        "upper": p.pump_gain * positive(u.pump - p.dead_band) - drained - spilled,
        "lower": p.area_ratio * (drained + p.caught * spilled)
        - p.lower_outlet * np.sqrt(positive(x.lower + p.head))
        - positive(x.lower - BRIM) / 4,
    }


system = od.System(
    dynamics,
    states=["upper", "lower"],
    params=["pump_gain", "dead_band", "upper_outlet", "area_ratio", "caught", "lower_outlet", "head"],
    inputs=["pump"],
    step=4,
)


def model(record: od.Record) -> pm.Model:
    """Wide priors for tanks that drain in minutes. A reading of 10 V only says that the tank is full."""
    level = record.measurements("level")
    with pm.Model() as rig:
        rates = {name: pm.LogNormal(name, np.log(0.05), 0.7) for name in ("pump_gain", "upper_outlet", "lower_outlet")}
        path = od.trajectory(
            system,
            params={
                **rates,
                "dead_band": pm.Normal("dead_band", 0, 0.5),  # the voltage at which the pump begins to deliver
                "area_ratio": pm.LogNormal("area_ratio", 0, 0.5),
                "caught": pm.Beta("caught", 2, 2),  # the share of the upper tank's overflow that the lower one gets
                "head": pm.Normal("head", 0, 1),  # the height of the sensor's zero above the outlet
            },
            initial={name: pm.Uniform(f"{name}0", 0, BRIM) for name in system.states},
            inputs={"pump": record.steps("pump")},
            start=record.start,
            end=record.now,
            times=level.times,
        )
        reading = pm.Normal.dist(path["lower"], pm.LogNormal("level_sd", np.log(0.2), 1))
        pm.Censored("level", reading, lower=level.lower, upper=np.minimum(level.upper, BRIM), observed=level.values)
    return rig


def problem(record: od.Record) -> od.Problem:
    """Ten minutes of pumping that bring the lower tank to 7 V, and spill from neither."""
    return od.Problem(
        system,
        horizon=600,
        intervals=30,
        controls={"pump": (0, 10)},
        # Water that is already on its way may spill whatever the pump does, so the bounds begin after two minutes.
        bounds=dict.fromkeys(system.states, (None, od.Steps([record.now, record.now + 120], [2 * BRIM, BRIM - 0.5]))),
        running_cost=lambda t, x, u, p: (x.lower - TARGET) ** 2,
        rate_costs={"pump": 100},
    )
