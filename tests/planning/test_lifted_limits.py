import numpy as np
import pytest

import odeplan as od


@pytest.mark.parametrize("none", [None, np.inf])
def test_a_bound_is_lifted_for_a_while(steer, at, method, none):
    # Held at 1 until 0.5, then free to rise at the rate 5.
    plan = od.plan(at(), steer(bounds={"x": (None, od.Steps([0.5, 0], [none, 1]))}), method=method)
    assert plan.safe
    assert plan.cost == pytest.approx(-3.5, abs=1e-4)


@pytest.mark.parametrize("none", [None, np.inf, -np.inf])
def test_a_lower_bound_applies_only_in_its_window(steer, at, method, none):
    bounds = {"x": (od.Steps([0, 0.4, 0.5], [none, 1, none]), od.Steps([0], [None]))}
    plan = od.plan(at(), steer(bounds=bounds, terminal_cost=lambda t, x, p: x.x), method=method)
    assert plan.cost == pytest.approx(1 - 2.5, abs=1e-4)


def test_a_control_is_unlimited_for_a_while(steer, at, method, tmp_path):
    limits = od.Steps([0, 0.5], [None, 0]), od.Steps([0, 0.5], [2, None])
    problem = steer(controls={"u": limits}, terminal_cost=None, running_cost=lambda t, x, u, p: (u.u - 7) ** 2)
    plan = od.plan(at(), problem, method=method)
    np.testing.assert_allclose(plan.controls["u"], [2] * 5 + [7] * 5, atol=1e-3)
    plan.plot()


def test_lifted_limits_survive_a_file(steer, at, tmp_path):
    bounds = {"x": (od.Steps([0, 0.5], [None, -1]), od.Steps([0, 0.5], [1, None]))}
    od.plan(at(), steer(bounds=bounds)).save(tmp_path / "plan.nc")
    loaded = od.Plan.load(tmp_path / "plan.nc")
    assert od.plan(at(), loaded.problem).cost == pytest.approx(-3.5, abs=1e-4)
    assert np.isfinite([axes.get_ylim() for axes in loaded.plot().axes]).all()


def test_only_a_limit_may_lack_a_value(steer, leak):
    with pytest.raises(od.DataError, match="only a limit"):
        od.simulate(leak, params={"k": 0}, initial={"x": 0}, inputs={"u": od.Steps([0], [None])}, start=0, times=[1])
    with pytest.raises(od.ModelError, match="nothing can keep"):
        steer(bounds={"x": (None, od.Steps([0], [-np.inf]))})
    with pytest.raises(od.DataError, match="NaN"):
        od.Steps([0, 1], [1, np.nan])
    with pytest.raises(od.DataError, match="infinity"):
        od.Ramps([0, 1], [1, np.inf])
