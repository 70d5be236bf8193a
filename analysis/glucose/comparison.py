"""The Monte Carlo study: each method's plan applied to the true patient, and the figure of one patient."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import odeplan as od
from analysis.glucose import methods, patients, tables
from analysis.glucose.methods import score_course, score_plan
from analysis.glucose.study import BLUE, ORANGE, RED, Study, new_figure
from odeplan.models import bergman

SEEDS = range(1000)
SETTINGS: dict[str, Any] = {"intervals": 180, "sampler": {"draws": 2500}}
METHODS = ("100 scenarios", "1,000 scenarios", "nominal + EKF", "no insulin", "bolus rule", "knows the truth")
PRIOR_SEEDS = range(100)


def compare(seed: int, *, intervals: int, sampler: dict[str, Any]) -> dict[str, Any]:
    """Each method's score for one patient."""
    patient, rng = patients.draw_patient(seed), methods.generator(seed)
    record = methods.read(patient)
    task = methods.problem(record, intervals)
    idata, raised = methods.sample(bergman.model(record), rng, **sampler)
    with methods.doubts():  # that a short run holds fewer independent draws, of which `certify` then takes no more
        trials = od.Scenarios.from_inference(idata, 500, random_seed=rng)
    scores = {
        "100 scenarios": score_plan(patient, idata, task, scenarios=100, random_seed=rng),
        "1,000 scenarios": score_plan(patient, idata, task, scenarios=1000, random_seed=rng),
        "nominal + EKF": score_plan(patient, methods.nominal_estimate(record), task, trials),
        "no insulin": score_course(methods.no_insulin(patient)),
        "bolus rule": score_course(methods.bolus_rule(patient)),
        "knows the truth": score_plan(patient, od.Scenarios(params=patient.params, state=patient.state), task),
    }
    return {"scores": scores, "warnings": raised}


def from_prior(seed: int, *, intervals: int) -> dict[str, Any]:
    """The score of 100 scenarios that have seen no measurement."""
    patient = patients.draw_patient(seed)
    record = methods.read(patient)
    scenarios = methods.prior_scenarios(record, 100, methods.generator(seed))
    return {"scores": {"prior alone": score_plan(patient, scenarios, methods.problem(record, intervals))}}


def report(study: Study) -> str:
    results = study.run("comparison", compare, SEEDS, SETTINGS)
    unlearned = study.run("comparison-prior", from_prior, PRIOR_SEEDS, {"intervals": SETTINGS["intervals"]})
    scores = pd.concat([tables.scores_of(results, METHODS), tables.scores_of(unlearned, ["prior alone"])])
    study.save(patient_figure(typical_failure(scores)), "patient")
    parts = tables.score_table(scores), tables.paired_table(scores, METHODS[0]), tables.doubts_line(results, scores)
    return "\n\n".join(parts)


def typical_failure(scores: pd.DataFrame) -> int:
    """The patient at the median of the baseline's violations, or the first patient if it has none."""
    baseline = scores.loc["nominal + EKF"]
    depths = baseline.loc[baseline["excess"] > patients.TOLERANCE, "excess"].sort_values()
    return int(depths.index[len(depths) // 2] if len(depths) else baseline.index[0])


def patient_figure(seed: int) -> Figure:
    """One patient at the published settings: what the scenarios foresaw, and what happened."""
    patient, rng = patients.draw_patient(seed), methods.generator(seed)
    record = methods.read(patient)
    task = bergman.problem(record)
    idata = od.sample(model=bergman.model(record), random_seed=rng, progressbar=False)
    plan, nominal = od.plan(idata, task, random_seed=rng), od.plan(methods.nominal_estimate(record), task)

    figure = new_figure(8, 4.8)
    above, below = figure.subplots(2, sharex=True, height_ratios=[4, 1])
    foreseen, (low, high) = plan.paths["G"], patients.SAFE_RANGE
    envelope = foreseen.min("scenario"), foreseen.max("scenario")
    above.fill_between(foreseen["time"], *envelope, color=BLUE, alpha=0.25, lw=0, label="100 scenarios: envelope")
    above.plot(foreseen["time"], foreseen.mean("scenario"), color=BLUE, ls="--", lw=1, label="100 scenarios: mean")
    for each, colour, label in [(plan, BLUE, "this plan"), (nominal, ORANGE, "nominal + EKF")]:
        course = methods.follow(patient, each)
        above.plot(course.times, course.glucose, color=colour, lw=2, label=f"true patient under {label}")
        below.stairs(each.controls["insulin"], each.times, color=colour, lw=1.5)
    bottom, top = min(above.get_ylim()[0], low - 15), max(above.get_ylim()[1], high + 10)
    above.axhspan(bottom, low, color=RED, alpha=0.15, lw=0, label="unsafe")
    above.axhspan(high, top, color=RED, alpha=0.15, lw=0)
    above.set(ylim=(bottom, top), xlim=(0, patients.HORIZON), ylabel="glucose (mg/dL)")
    above.legend(loc="upper right", bbox_to_anchor=(1, 0.92), frameon=False)
    below.set(xlabel="minutes after 6 pm; dinner is at 60", ylabel="insulin\n(mU/L/min)")
    return figure
