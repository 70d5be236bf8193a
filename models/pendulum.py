"""An inverted pendulum, which falls under any fixed plan: plan for it with `--feedback`.

The record has `angle` (rad from upright) and `torque` (from its time on). The pendulum's length and the motor's
strength are each known to about 10%, and its speed is disturbed at random.
"""

import numpy as np
import pandas as pd
import pymc as pm

import odeplan as od

time_unit = "s"
units = {"angle": "rad"}
measured = ["angle"]

EVERY, READING_SD, DISTURBANCE = 0.1, 0.01, 0.05
LOG_PARAMS = {"a": (np.log(9), 0.1), "b": (0.0, 0.1)}  # the priors' means and sds


def dynamics(t: od.Expression, x: od.Symbols, u: od.Symbols, p: od.Symbols) -> dict[str, od.Expression]:
    """`a` is gravity over the length, and `b` the acceleration that a unit of torque gives."""
    return {"angle": x.speed, "speed": p.a * np.sin(x.angle) + p.b * u.torque}


system = od.System(
    dynamics,
    states=["angle", "speed"],
    params=["a", "b"],
    inputs=["torque"],
    noise=lambda t, x, u, p: {"speed": DISTURBANCE},
    step=0.025,
)


def model(record: od.Record) -> pm.Model:
    """The process noise lets the filter follow the readings. A path without it would fall within seconds."""
    angle = record.measurements("angle")
    with pm.Model() as pendulum:
        path = od.trajectory(
            system,
            params={name: pm.LogNormal(name, *prior) for name, prior in LOG_PARAMS.items()},
            initial={"angle": pm.Normal("angle0", 0, 0.2), "speed": pm.Normal("speed0", 0, 0.3)},
            inputs={"torque": record.steps("torque", default=0)},
            start=record.start,
            end=record.now,
            times=angle.times,
        )
        pm.Normal("angle", path["angle"], READING_SD, observed=angle.values)
    return pendulum


def problem(record: od.Record) -> od.Problem:
    """Four seconds upright with little torque, and never more than 0.3 rad off."""
    return od.Problem(
        system,
        horizon=4,
        intervals=40,
        controls={"torque": (-10, 10)},
        bounds={"angle": (-0.3, 0.3)},
        running_cost=lambda t, x, u, p: x.angle**2 + 0.001 * u.torque**2,
    )


def sensors(record: od.Record) -> dict[str, od.Sensor]:
    """The angle is read at every change of the torque. The speed never is."""
    return {"angle": od.Sensor(every=EVERY, sd=READING_SD)}


def example(random_seed: int) -> od.Record:
    """A pendulum from the priors, which a simple controller has held at a tilt of about 0.1 rad for three seconds."""
    rng, h = np.random.default_rng(random_seed), EVERY / 100
    a, b = (rng.lognormal(*prior) for prior in LOG_PARAMS.values())
    angle, speed, last, rows = 0.0, 0.0, 0.0, []
    for k in range(31):
        reading = round(rng.normal(angle, READING_SD), 4)
        torque, last = round(1.6 - 25 * reading - 5 * (reading - last) / EVERY, 3), reading
        rows.append((round(EVERY * k - 3, 1), reading, torque if k < 30 else np.nan))
        for kick in rng.normal(0, DISTURBANCE * np.sqrt(h), 100):
            speed += h * (a * np.sin(angle) + b * torque) + kick
            angle += h * speed
    return od.read_record(pd.DataFrame(rows, columns=["time (s)", "angle (rad)", "torque"]), now=0)
