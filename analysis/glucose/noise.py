"""Patients whose glucose wanders: plans from a model that learns the process noise, and from one that has none."""

from typing import Any

import numpy as np

import odeplan as od
from analysis.glucose import methods, patients, tables
from analysis.glucose.study import Study
from odeplan.models import bergman

SEEDS = range(30_000, 30_300)
SETTINGS: dict[str, Any] = {
    "intervals": 36,
    "risk": 0.01,
    "log_noise": (-1.6, 0.4),
    "fitting_step": 2.0,
    "sampler": {"draws": 2500},
}
METHODS = ("with process noise", "deterministic")


def wander(
    seed: int,
    *,
    intervals: int,
    risk: float,
    log_noise: tuple[float, float],
    fitting_step: float,
    sampler: dict[str, Any],
) -> dict[str, Any]:
    """Both models' plans to `risk`, for a patient whose noise scale is drawn from the log-normal prior `log_noise`.

    The noisy model is fitted with the longer `fitting_step`, and to as many draws as `risk` needs. Both plan on the
    nodes at which the patient is judged.
    """
    rng = methods.generator(seed)
    patient = patients.draw_patient(seed, noise=rng.lognormal(*log_noise))
    record = methods.read(patient)
    priors = {**patients.LOG_PARAMS, "sigma": log_noise}
    noisy, raised = methods.sample(
        methods.model(record, system=_system(fitting_step), log_params=priors), rng, draws=500, risk=risk
    )
    plain, more = methods.sample(bergman.model(record), rng, **sampler)
    systems = _system(patients.NODE_SPACING), bergman.system
    scores = {
        method: methods.score_plan(
            patient, idata, methods.problem(record, intervals, system), risk=risk, random_seed=rng
        )
        for method, idata, system in zip(METHODS, (noisy, plain), systems, strict=True)
    }
    covered = {
        "the noise scale": _covers(noisy.posterior["sigma"].values, patient.noise),
        "glucose now, with process noise": _covers(noisy.posterior["ode_state"].values[..., 0], patient.state["G"]),
        "glucose now, deterministic": _covers(plain.posterior["ode_state"].values[..., 0], patient.state["G"]),
    }
    return {"scores": scores, "warnings": raised + more, "covered": covered}


def report(study: Study) -> str:
    results = study.run("noise", wander, SEEDS, SETTINGS)
    scores = tables.scores_of(results, METHODS)
    seeds = tables.planned(scores).reset_index().groupby("seed").size()
    both = scores[scores.index.isin(seeds.index[seeds == len(METHODS)], level="seed")]
    covered = [each["covered"] for each in results.values.values()]
    coverage = [
        [name, tables.share(sum(each[name] for each in covered), len(covered)).text(".1%")]
        for name in next(iter(covered), ())
    ]
    parts = [
        tables.score_table(scores),
        "On the patients for whom both have a plan:",
        tables.score_table(both),
        tables.markdown(["quantity", "truth within the 90% interval"], coverage),
        tables.doubts_line(results, scores),
    ]
    return "\n\n".join(parts)


def _system(step: float) -> od.System:
    return methods.variant(noise=lambda t, x, u, p: {"G": p.sigma}, params=("sigma",), step=step)


def _covers(draws: patients.Array, true: float) -> bool:
    low, high = np.quantile(draws, [0.05, 0.95])
    return bool(low <= true <= high)
