"""A batch of rollouts, against one scalar rollout after another and on two cores."""

import os
from collections.abc import Iterator

import numpy as np

from analysis.speed import patient
from analysis.speed.figures import Figure, agreement
from analysis.speed.measure import interleaved, warm
from analysis.speed.settings import Settings
from odeplan.kernels import threads
from odeplan.models import bergman
from odeplan.support.checks import Array


def scalar_rollout(settings: Settings) -> float:
    """The seconds of one rollout of the glucose record, called from Python: the unit of the other parts."""
    window = patient.window_of(bergman.model(patient.record()))
    params, initial = (each[:, None] for each in patient.natural(np.zeros(6)))
    return warm(lambda: patient.roll(window, params, initial), 200 * settings.repeats)[0]


def run(settings: Settings) -> Iterator[Figure]:
    """Twelve hours of glucose for draws from the prior."""
    standard = np.random.default_rng(settings.seed).standard_normal((settings.lanes, 6))
    params, initial = (np.ascontiguousarray(each.T) for each in patient.natural(standard))
    window = patient.window_of(bergman.model(patient.record()))

    scalar = scalar_rollout(settings)
    batch, together = warm(lambda: patient.roll(window, params, initial), 10 * settings.repeats)
    apart = np.dstack([patient.roll(window, params[:, [k]], initial[:, [k]]) for k in range(settings.lanes)])
    yield Figure("a scalar rollout, µs", 1e6 * scalar, f"{len(window.grid.nodes) - 1} RK4 steps")
    each = batch / settings.lanes
    yield Figure("rate of a batch over scalar rollouts", scalar / each, f"{1e6 * each:.3g} µs each", at_least=3)
    yield agreement("batch and scalar: largest gap in the paths", np.abs(together - apart).max(), 1e-9)

    if (os.cpu_count() or 1) < 2:
        yield Figure("rate on two cores over one", None, "this machine has one core")
        return

    def on(cores: int) -> Array:
        with threads.limit(cores):
            return patient.roll(window, params, initial)

    shared = on(2)
    gain = interleaved(lambda: on(1), lambda: on(2), 20 * settings.repeats)
    yield Figure("rate on two cores over one", gain, f"{settings.lanes} rollouts", at_least=1.7)
    yield agreement("one core and two: largest gap in the paths", np.abs(together - shared).max(), 0)
