import math

from hypothesis import given
from hypothesis import strategies as st

from odeplan.draws.amounts import draws_wanted


@given(st.floats(1e-7, 0.5), st.integers(1, 50), st.integers(1, 300))
def test_there_are_always_draws_enough_for_a_certificate(risk, stride, moves):
    trials = 0.65 * draws_wanted(risk, 0.99, stride, moves) / stride
    # A plan that fails no trial is certified if a plan at the stated risk would almost never pass them all.
    assert trials * math.log1p(-risk) < math.log(0.05 * 0.01)


def test_a_cheap_model_gets_a_hundred_independent_draws_over_the_risk():
    assert draws_wanted(0.01, 0.99, stride=3, moves_a_draw=1) == 30_000
