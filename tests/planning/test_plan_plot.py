import base64

import numpy as np
import pytest
from matplotlib import pyplot as plt

import odeplan as od
from odeplan.records.own_units import OwnUnits
from odeplan.report.figures import plan_figure

SYSTEM = od.System(lambda t, x, u, p: {"a": u.push, "b": 0.0}, states=["a", "b"], inputs=["push"], step=1)
SCENARIOS = od.Scenarios(params={}, state={"a": [0.0, 1.0, 5.0], "b": [0.0, 0.0, 0.0]}, time=10)


@pytest.fixture(autouse=True)
def no_display():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def planned(limit, controls=None):
    problem = od.Problem(
        SYSTEM,
        horizon=2,
        intervals=2,
        controls=controls or {"push": (0, 1)},
        inputs={"push": 0} if controls and "push" not in controls else {},
        bounds={"a": (None, limit)},
        terminal_cost=lambda t, x, p: -x.a - x.b,
    )
    return od.plan(SCENARIOS, problem)


def test_it_draws_the_envelope_mean_bound_and_control_where_pyplot_shows_them():
    figure = planned(od.Ramps([10, 12], [8, 9])).plot()
    assert figure is plt.gcf()
    states, control = figure.axes
    lines = {line.get_label(): line.get_xydata() for line in states.lines}
    np.testing.assert_allclose(lines["mean"], [[10, 2], [11, 3], [12, 4]], atol=1e-5)
    np.testing.assert_allclose(lines["bound"][:, 1], [8, 8.5, 9])
    np.testing.assert_allclose(states.collections[0].get_paths()[0].get_extents(), [[10, 0], [12, 7]], atol=1e-5)
    np.testing.assert_allclose(control.lines[0].get_ydata(), 1, atol=1e-5)
    assert control.get_ylim()[0] <= 0
    assert not figure.get_suptitle()
    figure.canvas.draw()


def test_doses_are_marks_at_their_times():
    control = planned(9, {"b": (0, 3)}).plot().axes[1]
    np.testing.assert_allclose(control.lines[0].get_xydata(), [[10, 3], [11, 3]], atol=1e-5)


def test_an_unsafe_plan_is_marked_with_the_scenario_at_fault():
    with pytest.raises(od.InfeasibleError) as caught:
        planned(4)
    figure = caught.value.plan.plot()
    assert "UNSAFE" in figure.get_suptitle()
    assert [line.get_ydata()[0] for line in figure.axes[0].lines if line.get_label() == "at fault"] == [5]


def test_names_choose_the_panels_and_a_wrong_one_opens_no_figure():
    plan = planned(9)
    with pytest.raises(od.ModelError, match="Did you mean 'a'"):
        plan.plot("A")
    assert not plt.get_fignums()
    assert [axes.get_title("left") for axes in plan.plot(["b", "a"]).axes] == ["b", "a", "push"]


def test_a_bound_jumps_upright_and_is_not_drawn_while_it_is_lifted():
    states = planned(od.Steps([10, 10.5, 11, 11.5], [8, 9, None, 7.5])).plot().axes[0]
    (bound,) = [line.get_xydata() for line in states.lines if line.get_label() == "bound"]
    expected = [[10, 8], [10.5, 8], [10.5, 9], [11, 9], [11, np.nan], [11.5, np.nan], [11.5, 7.5], [12, 7.5]]
    np.testing.assert_allclose(bound, expected)
    assert 9 < states.get_ylim()[1] < 11
    states.figure.canvas.draw()


def test_a_bound_that_is_lifted_throughout_is_not_in_the_legend():
    states = planned(od.Steps([10, 20], [None, 8])).plot().axes[0]
    assert [each.get_text() for each in states.get_legend().texts] == ["scenarios", "mean"]


@pytest.mark.parametrize(("limits", "used"), [((-1, 0), False), ((0, 1e-3), True), ((-1, -0.5), True)])
def test_the_report_names_an_unused_control_in_place_of_its_panel(limits, used):
    svg = base64.b64decode(plan_figure(planned(9, {"push": limits}), OwnUnits(), OwnUnits()).split(",")[1]).decode()
    assert svg.count('<g id="axes_') == 1 + used
    assert ("Zero throughout: push" in svg) != used
