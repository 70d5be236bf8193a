import numpy as np
import pytest

from odeplan.support import compat


@pytest.mark.parametrize("method", ["mean", "bulk", "tail"])
@pytest.mark.parametrize(("mean", "sd"), [(0, 1), (7, 2e-9), (0, 1e-20)])
def test_independent_draws_count_in_full_at_any_scale(method, mean, sd):
    draws = np.random.default_rng(0).normal(mean, sd, size=(4, 1000))
    assert compat.ess(draws, method) == pytest.approx(4000, rel=0.15)
    assert compat.rhat(draws) < 1.01
