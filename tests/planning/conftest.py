import numpy as np
import pytest
import xarray as xr

import odeplan as od
from odeplan.support import compat


@pytest.fixture(params=["sqp", "ipopt"])
def method(request):
    return request.param


@pytest.fixture(scope="session")
def leak():
    """x' = u - k x."""
    return od.System(lambda t, x, u, p: {"x": u.u - p.k * x.x}, states=["x"], params=["k"], inputs=["u"], step=0.1)


@pytest.fixture(scope="session")
def steer(leak):
    """Makes problems for `leak` over one unit of time. By default x(1) is to be large, at no other cost."""

    def problem(**changes):
        defaults = {"horizon": 1, "intervals": 10, "controls": {"u": (-5, 5)}, "terminal_cost": lambda t, x, p: -x.x}
        return od.Problem(changes.pop("system", leak), **defaults | changes)

    return problem


@pytest.fixture(scope="session")
def at():
    """Makes scenarios for `leak`."""
    return lambda x=0.0, k=0.0, time=0.0: od.Scenarios(state={"x": x}, params={"k": k}, time=time)


@pytest.fixture(scope="session")
def posterior():
    """Makes InferenceData for `leak` with k = 0, from the draws (chain, draw) of x."""

    def idata(x, group="posterior", time=0.0):
        variables = {
            "ode_state": (("chain", "draw", "ode_end", "ode_state_name"), x[..., None, None]),
            "ode_params": (("chain", "draw", "ode_param_name"), np.zeros((*x.shape, 1))),
        }
        coords = {"ode_end": [time], "ode_state_name": ["x"], "ode_param_name": ["k"]}
        coords |= {"chain": range(x.shape[0]), "draw": range(x.shape[1])}
        return compat.inference_data({group: xr.Dataset(variables, coords)})

    return idata
