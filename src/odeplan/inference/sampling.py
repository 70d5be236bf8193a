"""`sample`: tune and run the chains."""

import inspect
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from odeplan import checks, compat, layout
from odeplan.checks import Array, Seed
from odeplan.dynamics import threads
from odeplan.errors import ModelError, suggest, warn
from odeplan.inference import results
from odeplan.inference import tuning as tuner
from odeplan.inference.chains import Trace, run_chains
from odeplan.inference.density import Batch, Density
from odeplan.inference.filtered import FilteredDensity, noisy_rollouts, tune_filtered
from odeplan.inference.paths import current_model, rollouts_in
from odeplan.inference.prior import given_start
from odeplan.inference.self_check import SelfCheck
from odeplan.progress import progress

_ENOUGH_DRAWS, _MORE_MOVES = 500, 4


def sample(
    draws: int = 1000,
    *,
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    tuning: str = "auto",
    proposal: Any = "auto",
    thin: int = 1,
    filter: str = "auto",
    initvals: Mapping[Any, Any] | Sequence[Mapping[Any, Any]] | None = None,
    var_names: Sequence[str] | None = None,
    idata_kwargs: Mapping[str, Any] | None = None,
    compute_convergence_checks: bool = True,
    mp_ctx: Any = None,
    model: pm.Model | None = None,
    **pymc_options: Any,
) -> compat.InferenceData:
    """Draw from the posterior by tuned Metropolis-Hastings, and return what `pm.sample` returns.

    Warns where the chains disagree, hold few effective draws, or an integration step is too coarse. With the
    default `tune` and `proposal`, doubtful chains of 500 draws or more are first run again with more moves a draw.

    Args:
        draws: Kept draws a chain.
        tune: Adapting moves a chain; by default as many as the posterior needs.
        cores: Threads for the rollouts. The draws do not depend on it.
        tuning: `"laplace"` takes the covariance from the curvature at the mode. `"auto"` starts from that and refits
            it to the chains. `"staged"` adds the measurements five at a time, and needs no optimisation.
        proposal: `"auto"` mixes random-walk and independence moves, and makes as many for one draw as the posterior
            needs. `"random-walk"` makes one such move a draw. Your own is a covariance matrix, or a function
            `proposal(point, rng)` that returns a new point or, if it is not symmetric, the tuple of that and
            `log q(point | new) - log q(new | point)`. Points are `model.value_vars`, flattened and joined.
        thin: Keep one draw in `thin`.
        filter: How a system's noise is integrated out: `"gaussian"` (the extended Kalman filter; fast and
            approximate), `"particle"` (exact), or `"auto"` for the first wherever the measurements allow it.
        initvals, compute_convergence_checks, model: As in `pm.sample`.
        var_names: The variables to keep, besides what the planner needs.
        idata_kwargs: `{"log_likelihood": True}` adds the group that LOO needs.
        mp_ctx: As in `pm.sample`. The chains share one process here, so every start method gives the same.
        pymc_options: `return_inferencedata` and `discard_tuned_samples` may be True, as they always are here.
    """
    model = current_model(model, "od.sample")
    _refuse_others(pymc_options)
    draws, chains, thin = checks.count(draws, "draws"), checks.count(chains, "chains"), checks.count(thin, "thin")
    settings, rng = tuner.Settings(tuning, proposal, tune), checks.generator(random_seed)
    checks.choice(filter, ("auto", "gaussian", "particle"), "filter")
    pointwise = _pointwise(model, idata_kwargs)

    with threads.limit(cores), progress("Sampling", chains * draws, progressbar) as bar:
        density = density_of(model, _recorded(model, var_names), filter, rng)
        if pointwise and isinstance(density, FilteredDensity):
            raise ModelError("A system with noise has no pointwise log likelihood here. Judge it by `odeplan check`.")
        width = density.size + sum(int(np.prod(shape)) for shape in density.recorded.values())
        width += density.measurements if pointwise else 0
        checks.fits_memory(chains * draws * (24 * width + 500), f"{chains * draws} draws", "Draw fewer, and thin.")
        began = time.perf_counter()
        tune_chains = tune_filtered if isinstance(density, FilteredDensity) else tuner.tune
        given = _given_starts(density, initvals, chains, rng)

        def attempt() -> tuple[Trace, list[str], tuner.Tuned, int, int]:
            tuned = tune_chains(density, settings, chains, rng, given=given, report=bar.describe)
            bar.describe(f"{chains} chains")

            def run(start: Batch, every: int, advance: Callable[[int], None]) -> tuple[Trace, list[str]]:
                trace = run_chains(density, start, tuned.moves, draws, rng, every=every, advance=advance)
                points = trace.values[..., : density.size]
                return trace, results.convergence_doubts(density, points) if compute_convergence_checks else []

            every, spent = thin * tuned.moves.per_draw, tuned.spent
            trace, doubts = run(tuned.state, every, lambda done: bar.advance(chains * done))
            # Tuning overrates the mixing where chains stick in a tail that it happened not to visit.
            if doubts and settings.mixes and tune is None and draws >= _ENOUGH_DRAWS and not density.stochastic:
                bar.describe("again, with more moves a draw")
                every, spent = _MORE_MOVES * every, spent + draws * every
                trace, doubts = run(trace.last, every, lambda done: None)
            return trace, doubts, tuned, every, spent

        trace, doubts, tuned, every, spent = SelfCheck(density).run(attempt, lambda found: found[0].values)
        attrs = {"sampling_time": time.perf_counter() - began, "tuning_steps": spent, **density.attributes}
        results.check_steps(density, trace.values[..., : density.size])
    for doubt in doubts:
        warn(doubt)
    stats = results.sample_stats(trace, tuned.moves, every)
    terms = density.log_likelihood(trace.values[..., : density.size]) if pointwise else {}
    recorded = results.recorded_draws(density, trace.values)
    return results.to_inference_data(model, recorded, stats, attrs, {name: terms[name] for name in pointwise})


def density_of(model: pm.Model, recorded: Sequence[Variable], filter: str, rng: np.random.Generator) -> Density:
    """The model's density over all of its unknowns, with any system's noise integrated out."""
    if noisy_rollouts(model):
        return FilteredDensity(model, recorded, filter, rng)
    return Density(model, model.free_RVs, recorded)


def _refuse_others(options: Mapping[str, Any]) -> None:
    for name, value in options.items():
        if name in ("return_inferencedata", "discard_tuned_samples") and value is True:
            continue
        if name in (*inspect.signature(pm.sample).parameters, "target_accept", "nuts"):
            raise ModelError(f"od.sample has no use for {name}={value!r}. Leave it out, or call pm.sample.")
        own = list(inspect.signature(sample).parameters)[:-1]
        raise ModelError(f"od.sample has no argument {name!r}. {suggest(name, own)}")


def _pointwise(model: pm.Model, idata_kwargs: Mapping[str, Any] | None) -> list[str]:
    """The observed variables whose log likelihood is asked for."""
    asked = checks.named(idata_kwargs, ["log_likelihood"], "idata_kwargs", complete=False).get("log_likelihood")
    names = [rv.name for rv in model.observed_RVs]
    if isinstance(asked, str | list | tuple):
        return [checks.choice(name, names, "log_likelihood") for name in ([asked] if isinstance(asked, str) else asked)]
    return names if asked else []


def _recorded(model: pm.Model, var_names: Sequence[str] | None) -> list[Variable]:
    by_name = {each.name: each for each in model.free_RVs + model.deterministics}
    wanted = [var_names] if isinstance(var_names, str) else list(by_name if var_names is None else var_names)
    for name in wanted:
        if name not in by_name:
            raise ModelError(f"var_names has the unknown name {name!r}. {suggest(name, by_name)}")
    for names in map(layout.Names, rollouts_in(model.deterministics)):
        wanted += [names.state, names.params]
    return [variable for name, variable in by_name.items() if name in wanted]


def _given_starts(density: Density, initvals: Any, chains: int, rng: np.random.Generator) -> Array | None:
    """A point for each chain, where the call or the model's variables give initial values."""
    declared = {rv: value for rv, value in density.model.rvs_to_initial_values.items() if value is not None}
    if initvals is None and not declared:
        return None
    each_chain = [initvals or {}] * chains if initvals is None or isinstance(initvals, Mapping) else list(initvals)
    if len(each_chain) != chains:
        raise ModelError(
            f"initvals has {len(each_chain)} entries for {chains} chains. Give one each, or a single dict."
        )
    return np.array(
        [given_start(density.model, density.moved, {**declared, **(each or {})}, rng) for each in each_chain]
    )
