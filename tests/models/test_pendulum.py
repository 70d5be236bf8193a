import numpy as np
import pytest

import odeplan as od
from odeplan.models import pendulum


def test_it_falls_at_the_rate_of_its_linearisation():
    calm = od.System(pendulum.dynamics, states=["angle", "speed"], params=["a", "b"], inputs=["torque"], step=0.025)
    known = {"params": {"a": 9, "b": 1}, "inputs": {"torque": 0}, "start": 0, "times": [1]}
    path = od.simulate(calm, initial={"angle": 1e-4, "speed": 0}, **known)
    assert path["angle"].item() == pytest.approx(1e-4 * np.cosh(3), rel=1e-5)


def test_the_example_is_followed_by_the_filter():
    record = pendulum.example(0)
    idata = od.sample(300, model=pendulum.model(record), random_seed=0, progressbar=False)
    angle = idata.posterior["ode_state"].sel(ode_state_name="angle")
    assert angle.std() < pendulum.READING_SD
    assert angle.mean() == pytest.approx(record.measurements("angle").values[-1], abs=3 * pendulum.READING_SD)
