"""Four therapies on the same simglucose patients, meals and sensor noise, with paired 95% intervals."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from analysis import runner
from analysis.closed_loop import simulator
from analysis.closed_loop.therapies import one_patient
from analysis.glucose.study import BLUE, GREY, ORANGE, RED, Study, new_figure
from analysis.glucose.tables import markdown, mean
from analysis.saving import save_figure

GROUPS = simulator.GROUPS
TUNED_ON = ("adult001", "adult002", "adult003")
THERAPIES = ("basal-bolus", "pid", "tuned-pid", "odeplan")
DRAWN = {"basal-bolus": ORANGE, "tuned-pid": GREY, "odeplan": BLUE}
LOW, HIGH, VERY_LOW = 70, 180, 54


def report(group: str, study: Study) -> str:
    simulator.load()
    names = [name for name in simulator.PATIENTS if name.startswith(group)]
    names = sorted(names, key=TUNED_ON.__contains__)[: study.patients]
    results = {
        therapy: runner.run(
            one_patient,
            names,
            study.results / therapy,
            {"therapy": therapy, "seed": study.first_seed},
            scheduler=study.scheduler,
            workers=study.workers,
        )
        for therapy in THERAPIES
    }
    lost = [f"{name} ({therapy}): {error}" for therapy, own in results.items() for name, error in own.failures.items()]
    names = [name for name in names if all(name in own.values for own in results.values())]
    sets = {
        "Not tuned on": [name for name in names if name not in TUNED_ON],
        "Tuned on": [name for name in names if name in TUNED_ON],
    }
    if all(sets.values()):
        sets["All"] = names
    courses = {therapy: own.values for therapy, own in results.items()}
    if names:
        _plot(courses, names, study, group)
    parts = [f"{title} ({len(own)}):\n\n{tabulate(courses, own)}" for title, own in sets.items() if own]
    return "\n\n".join(
        [*parts, f"Runs that raised an error, whose patients are left out: {'; '.join(lost) or 'none'}."]
    )


def score(glucose: list[float]) -> dict[str, float]:
    """Percentages of the time, and the mean in mg/dL."""
    level = np.asarray(glucose)
    shares = {
        "70 to 180": (level >= LOW) & (level <= HIGH),
        "under 70": level < LOW,
        "under 54": level < VERY_LOW,
        "over 180": level > HIGH,
    }
    return {name: 100 * float(each.mean()) for name, each in shares.items()} | {"mean": float(level.mean())}


def tabulate(courses: dict[str, dict[runner.Key, Any]], names: list[str]) -> str:
    scores = {therapy: pd.DataFrame(score(own[name]["glucose"]) for name in names) for therapy, own in courses.items()}
    rows = [[therapy, *(f"{each:.1f}" for each in own.mean())] for therapy, own in scores.items()]
    for other in ("basal-bolus", "tuned-pid"):
        differences = scores["odeplan"] - scores[other]
        rows.append([f"odeplan less {other}", *(mean(each).text("+.1f") for _, each in differences.items())])
    steps, doubts = (
        sum((Counter(courses["odeplan"][name][kind]) for name in names), Counter[str]())
        for kind in ("steps", "warnings")
    )
    return (
        f"{markdown(['therapy', *scores['odeplan']], rows)}\n\n"
        f"Steps: {steps.total()}, of which {steps['unsafe']} unsafe and {steps['failed']} failed. "
        f"Warnings, by their first words: {dict(doubts) or 'none'}."
    )


def _plot(courses: dict[str, dict[runner.Key, Any]], names: list[str], study: Study, group: str) -> None:
    rows = (len(names) + 1) // 2
    figure = new_figure(10, 0.8 + 1.4 * rows)
    grid = figure.subplots(rows, 2, sharex=True, sharey=True, squeeze=False).ravel()
    for axes, name in zip(grid, names, strict=False):
        for therapy, colour in DRAWN.items():
            glucose = courses[therapy][name]["glucose"]
            hours = np.arange(len(glucose)) * simulator.SAMPLE_TIME / 60
            axes.plot(hours, glucose, color=colour, linewidth=0.6 if colour == GREY else 1.2, label=therapy)
        for limit in (LOW, HIGH):
            axes.axhline(limit, color=RED, linestyle="--", linewidth=0.7)
        axes.set_title(name + " (tuned on)" * (name in TUNED_ON), loc="left", fontsize="small")
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False)
    figure.supxlabel("hours after the first day", fontsize="medium")
    figure.supylabel("glucose (mg/dL)", fontsize="medium")
    study.figures.mkdir(parents=True, exist_ok=True)
    save_figure(study.figures / f"simglucose-{group}.png", figure, dpi=90)
