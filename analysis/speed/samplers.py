"""The peers for inference on the glucose record.

Each moves six standard normals, so that none suffers from unknowns whose sizes differ by 1e7. Each runs one chain,
and so tunes only once. The clock runs for the kept draws alone.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from analysis.speed import patient
from analysis.speed.settings import Settings
from odeplan.models import bergman
from odeplan.support.checks import Array

_MOST_DRAWS_A_SECOND = 25_000


@dataclass(frozen=True)
class Chain:
    """A row of standard normals a draw, the seconds that they took, and the seconds of compiling and tuning.

    Attributes:
        logp: The sampler's own log density at each draw, where it reports that.
    """

    standard: Array
    seconds: float
    preparation: float
    logp: Array | None = None

    @property
    def draws(self) -> Array:
        """In the model's own units, in shape (unknown, chain, draw)."""
        return np.hstack(patient.natural(self.standard)).T[:, None]


def metropolis(settings: Settings) -> Chain:
    """PyMC's Metropolis on odeplan's op."""
    with patient.standard_model(bergman.system):
        return _sample(settings, 1000, lambda: {"step": pm.Metropolis()})


def demetropolisz(settings: Settings) -> Chain:
    """PyMC's differential evolution Metropolis on odeplan's op. Its history needs a long tuning."""
    with patient.standard_model(bergman.system):
        return _sample(settings, 10_000, lambda: {"step": pm.DEMetropolisZ()})


def nuts(settings: Settings) -> Chain:
    """PyMC's NUTS on odeplan's op, with a full mass matrix for the correlated posterior."""
    with patient.standard_model(bergman.system):
        return _sample(settings, 500, lambda: {"init": "jitter+adapt_full", "nuts_sampler": "pymc"})


def pymc_ode(settings: Settings) -> Chain:
    """NUTS on `pymc.ode.DifferentialEquation`, with the inputs written out as functions of time.

    Tuning would take it many minutes, so it is handed the posterior's mean and covariance.
    """
    from pymc.ode import DifferentialEquation

    record = patient.record()
    glucose, (switches, rates), (meals, sizes) = (
        record.measurements("glucose"),
        *map(record.events, bergman.system.inputs),
    )

    def slopes(y: Any, t: Any, p: Any) -> list[Any]:
        insulin = sum(jump * (t >= at) for at, jump in zip(switches, np.diff(rates, prepend=0), strict=True))
        meal = sum(
            size * bergman.MEAL_RATE * (t >= at) * pt.exp(-bergman.MEAL_RATE * (t - at))
            for at, size in zip(meals, sizes, strict=True)
            if at < record.now
        )
        excess = y[2] - bergman.BASAL_INSULIN
        return [-y[1] * y[0] + meal, -p[0] * y[1] + p[1] * excess, -p[2] * excess + insulin]

    known = patient.standard_draws(settings)
    with pm.Model():
        params, initial = patient.natural(pm.Normal("standard", shape=6, initval=known.mean(axis=0)))
        path = DifferentialEquation(slopes, glucose.times, n_states=3, n_theta=3, t0=record.start)(initial, params)
        pm.Normal("glucose", path[:, 0], patient.NOISE, observed=glucose.values)
        return _sample(settings, 0, lambda: {"step": pm.NUTS(scaling=np.cov(known.T), is_cov=True, step_scale=1.0)})


def pints(settings: Settings) -> Chain:
    """PINTS's default adaptive Metropolis (Haario-Bardenet) on the scalar rollout, through its lean ask and tell."""
    from pints import HaarioBardenetACMC

    began, log_density = time.perf_counter(), scalar_log_density()
    np.random.seed(settings.seed)  # noqa: NPY002  (PINTS draws from NumPy's global generator)
    sampler = HaarioBardenetACMC(np.zeros(6), sigma0=0.01 * np.eye(6))
    for iteration in range(int(10_000 * settings.peer_tuning)):
        if iteration == 200:  # as its controller does
            sampler.set_initial_phase(False)
        sampler.tell(log_density(sampler.ask()))
    tuned, points = time.perf_counter(), []
    while (seconds := time.perf_counter() - tuned) < settings.peer_seconds:
        points.append(sampler.tell(log_density(sampler.ask()))[0])
    return Chain(np.array(points), seconds, tuned - began)


def scalar_log_density() -> Callable[[Array], float]:
    """The log posterior of the standard normals up to a constant: one scalar rollout, and a few NumPy calls."""
    glucose, window = patient.record().measurements("glucose"), patient.window_of(bergman.model(patient.record()))
    slots = window.slots[window.grid.index(glucose.times)]

    def log_density(standard: Array) -> float:
        params, initial = patient.natural(standard)
        residuals = (
            patient.roll(window, params[:, None], initial[:, None])[slots, 0, 0] - glucose.values
        ) / patient.NOISE
        return -0.5 * float(residuals @ residuals + standard @ standard)

    return log_density


def _sample(settings: Settings, tune: int, method: Callable[[], dict[str, Any]]) -> Chain:
    """`pm.sample` until the time is up. It records no deterministics, which would cost a second solve a draw."""
    began, stamps = time.perf_counter(), []

    def watch(trace: Any, draw: Any) -> None:
        if not draw.tuning:
            stamps.append(time.perf_counter())
            if stamps[-1] - stamps[0] > settings.peer_seconds and len(stamps) > 4:  # ArviZ needs four draws
                raise KeyboardInterrupt  # PyMC's way for a callback to end the sampling

    idata = pm.sample(
        int(_MOST_DRAWS_A_SECOND * settings.peer_seconds),
        tune=int(tune * settings.peer_tuning),
        chains=1,
        cores=1,
        var_names=["standard"],
        callback=watch,
        random_seed=settings.seed,
        progressbar=False,
        compute_convergence_checks=False,
        **method(),
    )
    logp = idata.sample_stats["lp"].values[0, 1:] if "lp" in idata.sample_stats else None
    return Chain(idata.posterior["standard"].values[0, 1:], stamps[-1] - stamps[0], stamps[0] - began, logp)


SAMPLERS = {
    "metropolis": metropolis,
    "demetropolisz": demetropolisz,
    "nuts": nuts,
    "pymc-ode": pymc_ode,
    "pints": pints,
}
