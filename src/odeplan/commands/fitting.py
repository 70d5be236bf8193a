"""Sampling with nobody watching: for as long as convergence and a certificate need, with diagnostics to show for it."""

import math
import sys
from dataclasses import replace

import numpy as np
import pymc as pm

from odeplan.draws.posterior_draws import Draws
from odeplan.draws.posterior_format import NOT_CONVERGED
from odeplan.errors import warn
from odeplan.inference.samplers.sampling import Request, Run, run_sampler
from odeplan.planning.certificates.risk_search import draws_needed
from odeplan.report.findings import Fit, Unknown
from odeplan.support import checks, compat
from odeplan.support.checks import Array

CHAINS, CONFIDENCE = 4, 0.99

_DRAWS_OVER_RISK = 100  # independent ones; more would hardly make the plan cheaper
_MOST_MOVES = 400_000  # in all chains, unless the certificate cannot do with so few
_MOST_JUDGED = 10_000  # draws a chain from which R-hat and the effective sample sizes are computed


def fit(model: pm.Model, trajectory: str, draws: int, risk: float | None, rng: np.random.Generator) -> Fit:
    """Sample, and sample again if `risk` needs more draws. Only the last run's doubts are warned of."""
    request = Request(draws, CHAINS, progressbar=sys.stderr.isatty())
    found = run_sampler(model, request, rng)
    if risk is not None:
        found = _enough_for(risk, found, model, trajectory, replace(request, thin=found.thin), rng)
    for doubt in found.doubts:
        warn(doubt.message)
    converged = all(doubt.reason != NOT_CONVERGED for doubt in found.doubts)
    return Fit(found.idata, _unknowns(model, found.idata), converged)


def draws_for(risk: float, stride: int, moves_a_draw: int) -> int:
    """How many draws to make in all, if every `stride`-th is independent and each takes `moves_a_draw` moves."""
    wanted = min(_DRAWS_OVER_RISK * stride / risk, _MOST_MOVES / moves_a_draw)
    # The margin is for the stride, which is measured again on the longer chains.
    return math.ceil(max(wanted, draws_needed(risk, CONFIDENCE, stride + 1)))


def _enough_for(
    risk: float, found: Run, model: pm.Model, trajectory: str, request: Request, rng: np.random.Generator
) -> Run:
    stats, stride = compat.group(found.idata, "sample_stats"), Draws.read(found.idata, trajectory).stride
    assert stats is not None
    total = draws_for(risk, stride, int(stats["n_steps"].max()))
    if total <= stats["n_steps"].size:
        return found
    checks.fits_memory(total * 2000, f"The {total:,} draws for a risk of {risk:g}", "Raise --risk.")
    found = run_sampler(model, replace(request, draws=math.ceil(total / CHAINS)), rng)
    stride = Draws.read(found.idata, trajectory).stride
    if total < draws_needed(risk, CONFIDENCE, stride):
        more = math.ceil(draws_needed(risk, CONFIDENCE, 2 * stride) / CHAINS)
        found = run_sampler(model, replace(request, draws=more), rng)
    return found


def _unknowns(model: pm.Model, idata: compat.InferenceData) -> list[Unknown]:
    posterior, unknowns = compat.group(idata, "posterior"), []
    assert posterior is not None
    for variable in (posterior[rv.name] for rv in model.free_RVs if rv.name in posterior):
        for index in np.ndindex(variable.shape[2:]):
            labels = ", ".join(str(variable[axis].values[k]) for axis, k in zip(variable.dims[2:], index, strict=True))
            name = f"{variable.name}[{labels}]" if index else str(variable.name)
            unknowns.append(_diagnosed(name, str(variable.name), index, variable.values[:, :, *index]))
    return unknowns


def _diagnosed(name: str, variable: str, index: tuple[int, ...], draws: Array) -> Unknown:
    judged = draws[:, :: math.ceil(draws.shape[1] / _MOST_JUDGED)]
    r_hat = np.nan_to_num(compat.rhat(judged), nan=np.inf, posinf=np.inf)
    bulk, tail = np.nan_to_num([compat.ess(judged), compat.ess(judged, "tail")]).tolist()
    return Unknown(name, variable, index, draws, float(r_hat), bulk, tail)
