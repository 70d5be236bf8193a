"""The Temperature Control Lab: two small heaters that warm each other, each with a temperature sensor.

The record has the heaters' settings `Q1` and `Q2` (% of full power, from their time on) and the temperatures `T1` and
`T2` (°C). It may start while the board is warm.
"""

import numpy as np
import pandas as pd
import pymc as pm

import odeplan as od

time_unit = "s"
units = {"T1": "°C", "T2": "°C", "Q1": "%", "Q2": "%"}
measured = ["T1", "T2"]

SET_POINTS = {"T1": 54, "T2": 40}
LIMIT = 55
KELVIN = 273.15
PRIORS = {  # log-normal: the median, and the sd of the logarithm
    "gain1": (0.004, 0.7),  # °C a second for each % of power
    "gain2": (0.003, 0.7),
    "cooling1": (0.005, 0.7),  # a second, at 300 K
    "cooling2": (0.005, 0.7),
    "coupling": (0.002, 0.7),  # a second
    "lag": (15, 0.5),  # seconds
    "drift": (0.1, 0.7),  # °C in one second
}


def dynamics(t: od.Expression, x: od.Symbols, u: od.Symbols, p: od.Symbols) -> dict[str, od.Expression]:
    """The energy balance of the heaters H1 and H2, which the sensors T1 and T2 follow with a lag."""

    def excess(heater: od.Expression) -> od.Expression:
        """What drives the cooling: convection and radiation, in equal parts at 300 K."""
        radiated = ((heater + KELVIN) ** 4 - (p.room + KELVIN) ** 4) / (4 * 300**3)
        return (heater - p.room + radiated) / 2

    exchange = p.coupling * (x.H2 - x.H1)
    # Where the heaters share a weak supply, each loses the share `sag` of its power when the other is fully on.
    power1, power2 = u.Q1 * (1 - p.sag1 * u.Q2 / 100), u.Q2 * (1 - p.sag2 * u.Q1 / 100)
    return {
        "H1": p.gain1 * power1 - p.cooling1 * excess(x.H1) + exchange,
        "H2": p.gain2 * power2 - p.cooling2 * excess(x.H2) - exchange,
        "T1": (x.H1 - x.T1) / p.lag,
        "T2": (x.H2 - x.T2) / p.lag,
    }


system = od.System(
    dynamics,
    states=["H1", "H2", "T1", "T2"],
    params=[*PRIORS, "room", "sag1", "sag2"],
    inputs=["Q1", "Q2"],
    noise=lambda t, x, u, p: {"H1": p.drift, "H2": p.drift},  # draughts, and all that the balance leaves out
    step=5,
)


def model(record: od.Record, system: od.System = system) -> pm.Model:
    """Broad priors, and a sensor error of unknown size."""
    first, second = record.measurements("T1"), record.measurements("T2")
    with pm.Model() as board:
        params = {k: pm.LogNormal(k, np.log(median), sd) for k, (median, sd) in PRIORS.items() if k in system.params}
        params["room"] = pm.Normal("room", 22, 3)
        params |= {name: pm.Normal(name, 0, 0.3) for name in ("sag1", "sag2")}
        sensors = {name: pm.Normal(f"{name}_start", 30, 15) for name in measured}
        heaters = {f"H{k}": sensors[f"T{k}"] + pm.Normal(f"H{k}_lead", 0, 3) for k in (1, 2)}
        path = od.trajectory(
            system,
            params=params,
            initial=heaters | sensors,
            inputs={"Q1": record.steps("Q1"), "Q2": record.steps("Q2")},
            start=record.start,
            end=record.now,
            times=np.concatenate([first.times, second.times]),
        )
        error = pm.LogNormal("error", np.log(0.2), 0.7)
        pm.Normal("T1", path["T1"][: first.times.size], error, observed=first.values)
        pm.Normal("T2", path["T2"][first.times.size :], error, observed=second.values)
    return board


def problem(record: od.Record) -> od.Problem:
    """Five minutes of heating towards the set points, with both sensors below the limit."""
    return od.Problem(
        system,
        horizon=300,
        intervals=30,
        controls={"Q1": (0, 100), "Q2": (0, 100)},
        bounds={"T1": (None, LIMIT), "T2": (None, LIMIT)},
        running_cost=lambda t, x, u, p: (x.T1 - SET_POINTS["T1"]) ** 2 + (x.T2 - SET_POINTS["T2"]) ** 2,
        rate_costs={"Q1": 0.1, "Q2": 0.1},
    )


def example(random_seed: int) -> od.Record:
    """A board near the priors' medians, whose heaters step in turn, measured every 10 s for 400 s."""
    rng = np.random.default_rng(random_seed)
    times = np.arange(0, 401, 10)
    settings = {"Q1": np.where(times < 200, 100, 5), "Q2": np.where(times < 100, 0, 60)}
    truth = od.simulate(
        system,
        params={name: median * rng.lognormal(0, 0.1) for name, (median, _) in PRIORS.items()}
        | {"room": 21, "sag1": 0.1, "sag2": 0.1},
        initial=dict.fromkeys(system.states, 21),
        inputs={name: od.Steps(times, values) for name, values in settings.items()},
        start=0,
        times=times,
        random_seed=rng,
    )
    columns = settings | {name: rng.normal(truth[name], 0.1).round(2) for name in measured}
    return od.read_record(pd.DataFrame({"time (s)": times} | {f"{k} ({units[k]})": v for k, v in columns.items()}))
