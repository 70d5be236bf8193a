"""odeplan on simglucose's 30 patients: beside basal-bolus, beside G2P2C, and its bounds beside the violations seen."""

from typing import Any

import numpy as np
import pandas as pd

from analysis import runner
from analysis.closed_loop import simulator
from analysis.closed_loop.pump import FLOOR
from analysis.closed_loop.therapies import one_day
from analysis.glucose.study import BLUE, ORANGE, RED, Study, new_figure
from analysis.glucose.tables import markdown, mean
from analysis.saving import save_figure

SEEDS, TUNED_ON = 5, 3  # for each patient; and the first so many patients of each group
LOW, HIGH, FAILING = 70, 180, (40, 600)
G2P2C = {"adult": 72.7, "adolescent": 64.3, "child": 63.6}  # % in range (Hettiarachchi and others, 2024)


def announced(study: Study) -> str:
    """Scored on true glucose. An interval is over the patients, each with the mean of its seeds."""
    ours, theirs = (_run(study, "announced", therapy) for therapy in ("odeplan", "basal-bolus"))
    scores = [_scores({key: score(day["glucose"]) for key, day in each.values.items()}) for each in (ours, theirs)]
    rows = []
    for title, chosen in _sets(scores[0].index.intersection(scores[1].index)).items():
        own, other = (each.loc[chosen] for each in scores)
        gain = mean((own - other)["in range"].groupby("patient").mean()).text("+.1f")
        rows += [[title, "odeplan", *_cells(own), gain], ["", "basal-bolus", *_cells(other), ""]]
    _plot(ours, theirs, study)
    head = ["patients", "therapy", "in range", "under 70", "lowest", "runs failed", "gain in range"]
    return "\n\n".join([markdown(head, rows), _promises(ours), _losses(ours, theirs)])


def unannounced(study: Study) -> str:
    """Scored on the sensor's readings, up to the one at which a run fails."""
    ours = _run(study, "unannounced", "odeplan")
    scores = _scores({key: score(until_failure(day["readings"])) for key, day in ours.values.items()})
    rows = []
    for title, chosen in _sets(scores.index).items():
        interval = mean(scores.loc[chosen, "in range"].groupby("patient").mean()).interval(".1f")
        rows.append([title, *_cells(scores.loc[chosen]), interval, f"{G2P2C.get(title, '')}"])
    head = ["patients", "in range", "under 70", "lowest", "runs failed", "in range, over patients", "G2P2C"]
    return "\n\n".join([markdown(head, rows), _promises(ours), _losses(ours)])


def score(glucose: list[float]) -> dict[str, float]:
    """Percentages of the time, the lowest value, and whether the run has failed."""
    level = np.asarray(glucose)
    return {
        "in range": 100 * float(np.mean((level >= LOW) & (level <= HIGH))),
        "under 70": 100 * float(np.mean(level < LOW)),
        "lowest": float(level.min()),
        "failed": float(level.min() <= FAILING[0] or level.max() >= FAILING[1]),
    }


def until_failure(readings: list[float]) -> list[float]:
    failing = [k for k, each in enumerate(readings) if not FAILING[0] < each < FAILING[1]]
    return readings[: failing[0] + 1] if failing else readings


def _run(study: Study, protocol: str, therapy: str) -> runner.Results:
    simulator.load()
    names = [name for name in simulator.PATIENTS if int(name[-3:]) <= (study.patients or len(simulator.PATIENTS))]
    keys = [f"{name}-{study.first_seed + k}" for name in names for k in range(SEEDS)]
    folder, settings = study.results / f"{protocol}-{therapy}", {"protocol": protocol, "therapy": therapy}
    return runner.run(one_day, keys, folder, settings, scheduler=study.scheduler, workers=study.workers)


def _scores(by_key: dict[runner.Key, dict[str, float]]) -> pd.DataFrame:
    index = pd.MultiIndex.from_tuples([str(key).split("-") for key in by_key], names=["patient", "seed"])
    return pd.DataFrame(by_key.values(), index=index)


def _sets(runs: pd.Index) -> dict[str, pd.Index]:
    names, sets = runs.get_level_values("patient"), {}
    for group in simulator.GROUPS:
        sets[group] = runs[names.str.startswith(group)]
        sets[f"{group}, not tuned on"] = runs[names.str.startswith(group) & (names.str[-3:].astype(int) > TUNED_ON)]
    return {title: each for title, each in sets.items() if len(each)}


def _cells(scores: pd.DataFrame) -> list[str]:
    shares = [f"{scores[name].mean():.1f}" for name in ("in range", "under 70")]
    return [*shares, f"{scores['lowest'].min():.0f}", f"{scores['failed'].sum():.0f} of {len(scores)}"]


def _promises(results: runner.Results) -> str:
    """What was certified, beside how often true glucose fell under the floor."""
    rows = []
    for group in simulator.GROUPS:
        days: list[dict[str, Any]] = [day for key, day in results.values.items() if str(key).startswith(group)]
        plans = [plan for day in days for plan in day["plans"]]
        certified = [plan for plan in plans if plan["bound"] is not None]
        kept = [day for day in days if day["bound"] is not None and not day["void"]]
        lows = [sum(plan["lowest"] < FLOOR for plan in each) for each in (certified, plans)]
        rows.append(
            [
                group,
                f"{len(certified)}, {sum(plan['bound'] for plan in certified):.1f}, {lows[0]}",
                f"{len(plans) - len(certified)}, {lows[1] - lows[0]}",
                f"{len(kept)}, {sum(day['bound'] for day in kept):.1f}, {sum(min(d['glucose']) < FLOOR for d in kept)}",
                f"{len(days) - len(kept)}, {sum(day['void'] for day in days)}",
            ]
        )
    head = ["plans certified, sum of bounds, broken", "other plans, broken", "runs certified, sum of bounds, broken"]
    return markdown(["patients", *head, "other runs, of them void"], rows)


def _losses(*results: runner.Results) -> str:
    lost = [f"{key}: {error}" for each in results for key, error in each.failures.items()]
    warned = pd.DataFrame(day["warnings"] for day in results[0].values.values()).count().to_dict()
    return f"Runs that raised an error: {'; '.join(lost) or 'none'}. Runs that warned, by the first words: {warned}."


def _plot(ours: runner.Results, theirs: runner.Results, study: Study) -> None:
    """Each patient's day with the lowest glucose under odeplan."""
    worst = {}
    for key in sorted(ours.values.keys() & theirs.values.keys(), key=lambda key: -min(ours.values[key]["glucose"])):
        worst[str(key).split("-")[0]] = key
    figure = new_figure(11, 11)
    grid = figure.subplots(10, len(simulator.GROUPS), sharex=True, sharey=True).T.ravel()
    for axes, name in zip(grid, simulator.PATIENTS, strict=True):
        for label, results, colour in (("basal-bolus", theirs, ORANGE), ("odeplan", ours, BLUE)) * (name in worst):
            glucose = results.values[worst[name]]["glucose"]
            axes.plot(np.linspace(0, 24, len(glucose)), glucose, color=colour, linewidth=1.2, label=label)
        for limit in (LOW, HIGH):
            axes.axhline(limit, color=RED, linestyle="--", linewidth=0.7)
        axes.set_title(name, loc="left", fontsize="small")
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False)
    figure.supxlabel("hours from 5 am", fontsize="medium")
    figure.supylabel("glucose (mg/dL)", fontsize="medium")
    study.figures.mkdir(parents=True, exist_ok=True)
    save_figure(study.figures / "simglucose.png", figure, dpi=80)
