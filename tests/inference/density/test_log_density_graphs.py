"""The filled-in formulas against SciPy's distributions."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from odeplan.inference.density.log_density_graphs import log_cdf, log_densities
from odeplan.inference.program.interpreter import Program

FAMILIES = {
    "normal": (lambda name, s, **more: pm.Normal(name, 1, s, **more), lambda s: stats.norm(1, s)),
    "lognormal": (lambda name, s, **more: pm.LogNormal(name, 0, s, **more), lambda s: stats.lognorm(s)),
    "halfnormal": (lambda name, s, **more: pm.HalfNormal(name, s, **more), lambda s: stats.halfnorm(0, s)),
    "t": (lambda name, s, **more: pm.StudentT(name, nu=4, mu=1, sigma=s, **more), lambda s: stats.t(4, 1, s)),
    "exponential": (lambda name, s, **more: pm.Exponential(name, s, **more), lambda s: stats.expon(0, 1 / s)),
    "gamma": (lambda name, s, **more: pm.Gamma(name, 3, s, **more), lambda s: stats.gamma(3, 0, 1 / s)),
    "not common": (lambda name, s, **more: pm.Laplace(name, 1, s, **more), lambda s: stats.laplace(1, s)),
}


def evaluated(graphs, values):
    lanes = [np.asarray(each, dtype=float)[..., None] for each in values.values()]
    return [each[..., 0] for each in Program(values, graphs)(*lanes)]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("shape", [(), (1,), (3,), (5,), (2, 3)])
def test_densities_and_distribution_functions_match_scipy(family, shape):
    declare, frozen = FAMILIES[family]
    rng = np.random.default_rng(len(shape))
    data, free, scale = rng.uniform(0.2, 3, shape), rng.uniform(0.2, 3, shape), 1.7
    with pm.Model() as model:
        s = pm.HalfNormal("s", 2)
        unknown, seen = declare("unknown", s, shape=shape), declare("seen", s, observed=data)
    logged = model.rvs_to_transforms[unknown] is not None
    values = dict(zip(model.value_vars, [np.log(scale), np.log(free) if logged else free], strict=True))

    prior, likelihood = evaluated(log_densities(model, [unknown, seen]), values)
    (below,) = evaluated([log_cdf(seen, model.rvs_to_values[seen])], {s: scale})

    assert prior.shape == likelihood.shape == shape
    np.testing.assert_allclose(prior, frozen(scale).logpdf(free) + logged * np.log(free), rtol=1e-6)
    np.testing.assert_allclose(likelihood, frozen(scale).logpdf(data), rtol=1e-6)
    np.testing.assert_allclose(below, frozen(scale).logcdf(data), rtol=1e-6)


def test_a_parameter_outside_its_range_has_no_density():
    with pm.Model() as model:
        seen = pm.Normal("seen", 0, pm.Normal("s"), observed=[0.5, 1.0])
    (likelihood,) = evaluated(log_densities(model, [seen]), {model.value_vars[0]: -1.0})
    assert (likelihood == -np.inf).all()


@pytest.mark.parametrize("dtype", [int, np.float32, float])
def test_data_of_any_type_may_be_observed_or_be_a_parameter(dtype):
    with pm.Model() as model:
        sd = pm.Data("sd", np.array([1, 2], dtype=dtype))
        seen = pm.Normal("seen", pm.Normal("mean"), sd, observed=pm.Data("data", np.array([3, 4], dtype=dtype)))
    (likelihood,) = evaluated(log_densities(model, [seen]), {model.value_vars[0]: 0.5})
    np.testing.assert_allclose(likelihood, stats.norm(0.5, [1, 2]).logpdf([3, 4]), rtol=1e-6)
