"""The density of PyMC's distributions, with random parameters, against PyMC's rewritten one, far tails included."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode

from odeplan.inference.density.log_posterior import Density

REAL, POSITIVE, SHARES, COUNTS = [-30.0, 0.2, 1.5], [1e-3, 0.7, 40.0], [1e-9, 0.4, 0.99], [0, 2, 5]
CORRELATION = 0.6 * np.eye(3) + 0.4

# Each declares a likelihood from a real unknown `a` and a positive one `s`.
LIKELIHOODS = {
    "normal": lambda a, s: pm.Normal("y", a, s, observed=REAL),
    "softplus sd": lambda a, s: pm.Normal("y", s, pt.log(1 + pt.exp(a)), observed=REAL),
    "rate near zero": lambda a, s: pm.Exponential("y", 1 - 1 / (1 + pt.exp(-a)), observed=POSITIVE),
    "log link": lambda a, s: pm.LogNormal("y", pt.log(s), pt.exp(a / 9), observed=POSITIVE),
    "student": lambda a, s: pm.StudentT("y", nu=s + 1, mu=a, observed=REAL),
    "skew normal": lambda a, s: pm.SkewNormal("y", mu=a, sigma=s, alpha=4, observed=REAL),
    "logistic": lambda a, s: pm.Logistic("y", a, s, observed=REAL),
    "gumbel": lambda a, s: pm.Gumbel("y", a, s, observed=REAL),
    "weibull": lambda a, s: pm.Weibull("y", s, pt.exp(a / 9), observed=POSITIVE),
    "ex-gaussian": lambda a, s: pm.ExGaussian("y", a, s, nu=2, observed=REAL),
    "beta": lambda a, s: pm.Beta("y", pt.sigmoid(a) * s, pt.sigmoid(-a) * s, observed=SHARES),
    "uniform": lambda a, s: pm.Uniform("y", a - s, a + 40 * s, observed=POSITIVE),
    "bernoulli": lambda a, s: pm.Bernoulli("y", logit_p=a * s, observed=[0, 1, 1]),
    "kept chance": lambda a, s: pm.Bernoulli("y", pm.Deterministic("p", pt.sigmoid(a)), observed=[0, 1, 1]),
    "binomial": lambda a, s: pm.Binomial("y", 5, logit_p=a, observed=COUNTS),
    "poisson": lambda a, s: pm.Poisson("y", pt.exp(a), observed=COUNTS),
    "negative binomial": lambda a, s: pm.NegativeBinomial("y", mu=pt.exp(a), alpha=s, observed=COUNTS),
    "categorical": lambda a, s: pm.Categorical("y", logit_p=pt.stack([a, -a, s]), observed=[0, 1, 2]),
    "ordered": lambda a, s: pm.OrderedLogistic("y", a, np.array([-1.0, 1.0]), observed=[0, 2], compute_p=False),
    "zero-inflated": lambda a, s: pm.ZeroInflatedPoisson("y", pt.sigmoid(a), s, observed=COUNTS),
    "censored": lambda a, s: pm.Censored("y", pm.Normal.dist(a, s), -30, 1.5, observed=REAL),
    "censored logistic": lambda a, s: pm.Censored("y", pm.Logistic.dist(a, s), -30, 1.5, observed=REAL),
    "truncated normal": lambda a, s: pm.TruncatedNormal("y", a, s, lower=0, upper=50, observed=POSITIVE),
    "truncated": lambda a, s: pm.Truncated("y", pm.Laplace.dist(a, s), lower=0, observed=POSITIVE),
    "normal mixture": lambda a, s: pm.NormalMixture("y", [0.9, 0.1], a, pt.stack([s / 9, s]), observed=REAL),
    "mixture": lambda a, s: pm.Mixture("y", [0.5, 0.5], [pm.Normal.dist(a), pm.Gumbel.dist(0, s)], observed=REAL),
    "multivariate": lambda a, s: pm.MvNormal("y", a * np.ones(3), s * CORRELATION, observed=[REAL, REAL]),
    "multinomial": lambda a, s: pm.Multinomial("y", 7, pm.math.softmax(pt.stack([a, 0, -s])), observed=COUNTS),
    "autoregressive": lambda a, s: pm.AR("y", [pt.tanh(a)], s, init_dist=pm.Normal.dist(), observed=REAL),
    "masked potential": lambda a, s: pm.Potential("y", -(a * np.array(REAL))[a * np.array(REAL) > s]),
}
PRIORS = {
    "beta": lambda: pm.Beta("p", 0.5, 2),
    "bounded": lambda: pm.Uniform("p", -1, pm.HalfCauchy("top", 1)),
    "simplex": lambda: pm.Dirichlet("p", [0.5, 2, 3]),
    "vague": lambda: [pm.LogNormal("p", 0, 400), pm.Gamma("q", 0.001, 0.001)],
    "density alone": lambda: pm.Normal("q", pm.CustomDist("p", logp=lambda value: -(value**4))),
    "covariance": lambda: pm.LKJCholeskyCov("p", n=2, eta=2, sd_dist=pm.Exponential.dist(1), compute_corr=False),
}


def compare(model, seed, scales):
    density, rng = Density(model, model.free_RVs, model.deterministics), np.random.default_rng(seed)
    points = rng.normal(size=(6 * len(scales), density.size)) * np.repeat(scales, 6, axis=0)
    with pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
        logp, values = model.compile_logp(mode=Mode("py", "fast_run").excluding("fusion")), density.unravel(points)
        expected = np.array([logp({name: each[..., k] for name, each in values.items()}) for k in range(len(points))])
    assert np.isfinite(expected).any()
    np.testing.assert_allclose(density(points).logp, np.where(np.isfinite(expected), expected, -np.inf), 1e-6, 1e-6)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_likelihoods(name):
    with pm.Model() as model:
        LIKELIHOODS[name](pm.Normal("a"), pm.HalfNormal("s"))
    compare(model, len(name), [[1, 1], [12, 2], [60, 1], [900, 3]])


@pytest.mark.parametrize("name", PRIORS)
def test_priors(name):
    with pm.Model() as model:
        PRIORS[name]()
    compare(model, len(name), [[1], [10], [60]] + [[900]] * (name != "covariance"))
