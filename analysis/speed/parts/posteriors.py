"""Posteriors that are far from a Gaussian, beside NUTS and nutpie; and a PEtab problem, beside pyPESTO."""

import logging
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pymc as pm

import odeplan as od
from analysis.speed.answers import effective, same_posterior
from analysis.speed.figures import Figure
from analysis.speed.hard_models import DATA, MODELS, oral_population, simulated_subjects
from analysis.speed.measure import timed
from analysis.speed.settings import Settings
from odeplan.support import compat
from odeplan.support.checks import Array

_BOEHM = DATA / "petab" / "benchmarks" / "Boehm_JProteomeRes2014" / "Boehm_JProteomeRes2014.yaml"
_TUNE, _DRAWS, _EVALUATIONS = 1000, 2000, 40_000
_ENOUGH = 30  # effective draws, below which a peer's means say nothing

Peer = Callable[[pm.Model, Settings], tuple[float, Array]]


def run(settings: Settings) -> Iterator[Figure]:
    """Every sampler is charged its tuning and its draws, and none its compiling."""
    quick = settings.repeats == 1
    if not quick and not DATA.is_dir():
        yield Figure("hard posteriors", None, "their data are in ../shared")
        return
    peers: dict[str, Peer] = {"nuts": _nuts, "nutpie": _nutpie}
    for name in ["two rates"] if quick else [each for each in MODELS if each != "200 subjects"]:
        yield from _compared(name, MODELS[name](), peers, settings)
    if not quick:
        both = {f"pypesto {count}": partial(_pypesto, count) for count in (1, 3)}
        yield from _compared("Boehm", od.read_petab(_BOEHM), both, settings, np.log10)
        # Without an ODE this peer shares no numerics with odeplan, and is far quicker than on 200 trajectories.
        exact = oral_population(simulated_subjects(200), closed_form=True)
        peers = {"nutpie on the closed form": lambda model, settings: _nutpie(exact, settings)}
        yield from _compared("200 subjects", MODELS["200 subjects"](), peers, settings, compiled=True)


def _unknowns(model: pm.Model, idata: compat.InferenceData) -> Array:
    """In shape (unknown, chain, draw)."""
    arrays = [idata.posterior[rv.name].values for rv in model.free_RVs]
    return np.moveaxis(np.concatenate([each.reshape(*each.shape[:2], -1) for each in arrays], axis=2), 2, 0)


def _compared(
    name: str,
    model: pm.Model,
    peers: dict[str, Peer],
    settings: Settings,
    scale: Callable[[Array], Array] = np.asarray,
    *,
    compiled: bool = False,
) -> Iterator[Figure]:
    sample = partial(od.sample, model=model, random_seed=settings.seed, progressbar=False)
    if not compiled:
        sample()
    seconds, idata = timed(sample)
    ours, rates = scale(_unknowns(model, idata)), {}
    least = effective(ours).min()
    yield Figure(f"{name}: R-hat", max(map(compat.rhat, ours)), idata.posterior.attrs["sampler"], at_most=1.01)
    yield Figure(f"{name}: effective draws", least, f"{seconds:.3g} s", at_least=400)
    for peer, sampler in peers.items():
        if reason := settings.reason_to_skip(peer.split()[0]):
            yield Figure(f"{name}, {peer}", None, reason)
            continue
        with warnings.catch_warnings(action="ignore"):
            spent, theirs = sampler(model, settings)
        rates[peer] = (found := effective(theirs).min()) / spent
        yield Figure(f"{name}, {peer}: effective draws a second", rates[peer], f"{found:.0f} in {spent:.3g} s")
        if found >= _ENOUGH:
            yield same_posterior(f"{name}, {peer}", ours, theirs)
    if rates:
        best = max(rates, key=rates.__getitem__)
        yield Figure(f"{name}: over the best peer's rate", least / seconds / rates[best], best, at_least=5)


def _nuts(model: pm.Model, settings: Settings) -> tuple[float, Array]:
    idata = pm.sample(
        int(_DRAWS * settings.peer_tuning),
        tune=int(_TUNE * settings.peer_tuning),
        chains=1,
        cores=1,
        nuts_sampler="pymc",
        var_names=[rv.name for rv in model.free_RVs],
        random_seed=settings.seed,
        progressbar=False,
        compute_convergence_checks=False,
        model=model,
    )
    return idata.posterior.attrs["sampling_time"], _unknowns(model, idata)


def _nutpie(model: pm.Model, settings: Settings) -> tuple[float, Array]:
    import nutpie

    compiled = nutpie.compile_pymc_model(model, var_names=[rv.name for rv in model.free_RVs])
    sizes = {"draws": int(_DRAWS * settings.peer_tuning), "tune": int(_TUNE * settings.peer_tuning), "chains": 1}
    seconds, idata = timed(partial(nutpie.sample, compiled, **sizes, seed=settings.seed, progress_bar=False))
    return seconds, _unknowns(model, idata)


def _pypesto(temperatures: int, model: pm.Model, settings: Settings) -> tuple[float, Array]:
    """Adaptive Metropolis, alone or under parallel tempering, on RoadRunner. It is handed the best fit as its start."""
    import pypesto
    from pypesto import petab, sample

    logging.getLogger("pypesto").setLevel(logging.ERROR)
    np.random.seed(settings.seed)  # noqa: NPY002  (pyPESTO draws from NumPy's global generator)
    importer = petab.PetabImporter.from_yaml(str(_BOEHM), simulator_type="roadrunner")
    problem, quiet = importer.create_problem(), {"show_progress": False}
    exact = problem.objective

    def objective(point: Array) -> float:
        try:
            return exact(point)
        except RuntimeError:  # CVODE has given up, which would end the whole run
            return np.inf

    problem = pypesto.Problem(pypesto.Objective(objective), problem.lb, problem.ub)
    sampler = sample.AdaptiveMetropolisSampler(quiet)
    if temperatures > 1:
        sampler = sample.AdaptiveParallelTemperingSampler(sampler, n_chains=temperatures, options=quiet)
    start, count = np.array(importer.petab_problem.x_nominal_free_scaled), _EVALUATIONS // temperatures
    seconds, result = timed(partial(sample.sample, problem, count, sampler, x0=start, filename=None))
    order = [importer.petab_problem.x_free_ids.index(rv.name) for rv in model.free_RVs]
    return seconds, result.sample_result.trace_x[0, count // 5 :, order][:, None]
