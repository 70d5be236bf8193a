"""A step of the closed loop, against a fresh fit and plan."""

import warnings
from collections.abc import Iterator

import numpy as np

import odeplan as od
from analysis.speed import patient
from analysis.speed.answers import draws_of
from analysis.speed.figures import Figure, agreement
from analysis.speed.measure import timed
from analysis.speed.settings import Settings
from odeplan.models import bergman

_EVERY, _RISK = 15, 0.01


def run(settings: Settings) -> Iterator[Figure]:
    """The record's last hours are replayed in steps of 15 minutes. A fresh fit is a new controller's first step."""
    rng = np.random.default_rng(settings.seed)

    def new() -> od.Controller:
        return od.Controller("bergman", every=_EVERY, risk=_RISK, random_seed=rng.spawn(1)[0])

    records = [patient.record().at(_EVERY * k) for k in range(-2 * settings.repeats - 1, 1)]
    running = new()
    for record in records[:2]:
        running.step(record)
    steps, fresh, gaps, safe = [], [], [], []
    for record in records[2:]:
        seconds, plan = timed(lambda record=record: running.step(record))
        steps.append(seconds)
        safe.append(plan.safe)
        fresh.append(timed(lambda record=record: new().step(record))[0])
        updated = draws_of(running.posterior, patient.UNKNOWNS)
        fitted = draws_of(patient.fit(bergman.model(record), 8000, settings.seed), patient.UNKNOWNS)
        gaps.append(np.abs(updated.mean(axis=(1, 2)) - fitted.mean(axis=(1, 2))) / fitted.std(axis=(1, 2)))
    note = f"means of {len(steps)} steps: {1e3 * np.mean(steps):.0f} ms and {1e3 * np.mean(fresh):.0f} ms"
    yield Figure("a step over a fresh fit and plan", sum(steps) / sum(fresh), note, at_most=1 / 3)
    yield agreement("updated posterior and od.sample: gap in means, sd", np.max(gaps), 0.2, "the worst step")
    yield agreement("steps without a safe plan", safe.count(False), 0)
    yield _between_plans(records, rng)


def _between_plans(records: list[od.Record], rng: np.random.Generator) -> Figure:
    """With feedback, most steps only follow the running rule."""
    what = "a step between plans over a fresh fit and plan"

    def new() -> od.Controller:
        return od.Controller("bergman", every=_EVERY, risk=_RISK, random_seed=rng.spawn(1)[0], feedback=True)

    running = new()
    running.step(records[0])
    with warnings.catch_warnings():  # A replay has the record's insulin, and not the rule's.
        warnings.filterwarnings("ignore", "The run's certificate ends here")
        steps = [timed(lambda record=record: running.step(record)) for record in records[1:]]
    if not (following := [seconds for seconds, plan in steps if plan.whole is not None]):
        return Figure(what, None, "every step made a plan")
    fresh = timed(lambda: new().step(records[-1]))[0]
    note = f"{len(following)} of {len(steps)} steps: {1e3 * np.mean(following):.1f} ms and {fresh:.2f} s"
    return Figure(what, float(np.mean(following)) / fresh, note, at_most=0.1)
