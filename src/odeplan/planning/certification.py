"""`certify`: try a plan on fresh draws."""

from typing import Any

import numpy as np

from odeplan.draws.posterior_draws import Draws
from odeplan.draws.scenarios import Scenarios
from odeplan.dynamics import rounding
from odeplan.errors import DataError, ModelError, warn
from odeplan.planning.certificates.certificate import Certificate, violation_bound
from odeplan.planning.certificates.judging import covers_of, failures
from odeplan.planning.certificates.trials import NONE_SEEN, Trials, fresh_trials
from odeplan.planning.plan import Plan
from odeplan.planning.transcription import Transcription
from odeplan.support import checks
from odeplan.support.checks import Array, Seed


def certify(
    plan: Plan, source: Any, *, confidence: float = 0.99, name: str = "ode", random_seed: Seed = None
) -> Certificate:
    """Bound the probability that `plan` breaks a constraint, by the Clopper-Pearson limit.

    The draws that made the plan are left out, with their copies and their neighbours in a chain. Chains are thinned
    by their measured autocorrelation, and repeats of a draw count as one trial. A trial fails if it breaks a hard
    constraint at any time, or if its path is not finite. Soft constraints count only where there are no hard ones.

    Args:
        source: InferenceData, or `Scenarios`.
        confidence: The probability that the bound holds.
        name: The trajectory's name in the InferenceData.
        random_seed: Of each trial's fresh process noise. By default it follows from the plan's own seed.

    Warns:
        OdeplanWarning: The certificate is void, or some draws have no finite state.
    """
    if not isinstance(plan, Plan):
        raise ModelError(f"plan is a {type(plan).__name__}. Pass what od.plan or Plan.load returned.")
    confidence, origin, system = checks.probability(confidence, "confidence"), plan._origin, plan.problem.system
    rng = checks.generator(np.random.SeedSequence(origin.seed) if random_seed is None else random_seed)
    source = source if isinstance(source, Scenarios) else Draws.read(source, name)
    start = float(plan.times[0])
    if not rounding.same(source.time, start, plan.problem.horizon):
        raise DataError(
            f"The plan starts at t = {start:g}, but the draws are of the state at t = {source.time:g}. "
            "Use draws from the plan's own time."
        )
    trials = fresh_trials(source, system, origin.seen, rng)
    if not trials.count:
        raise DataError(
            "All of the draws went into the plan, or lie next to one that did in their chain, so none is a fresh "
            "trial. Draw more, or sample again with another seed."
        )
    # The search for a plan has spent some of the chance of erring on the rest of the draws that it began with.
    reused = origin.share < 1 and trials.count != fresh_trials(source, system, NONE_SEEN, rng).count
    layout = Transcription.of(plan.problem, start)
    certificate = certificate_of(layout, plan._table, trials, confidence, origin.share if reused else 1.0)
    warn_of(certificate, source)
    return certificate


def certificate_of(
    layout: Transcription, controls: Array, trials: Trials, confidence: float, share: float = 1.0
) -> Certificate:
    """The certificate from `trials`, which may use up `share` of the chance `1 - confidence` of erring."""
    (violations, count), covers = trials.tally(failures(layout, controls, trials.lanes)), covers_of(layout)
    bound = violation_bound(violations, count, 1 - share * (1 - confidence))
    return Certificate(violations, count, confidence, bound, tuple(covers), covers, trials.doubts)


def warn_of(certificate: Certificate | None, source: Scenarios | Draws) -> None:
    """Warn of draws whose paths have failed already, and of a void certificate."""
    if isinstance(source, Draws) and source.lost.any():
        warn(
            f"In {source.lost.sum()} of {len(source.flat)} draws the ODE has no finite solution by t = "
            f"{source.time:g}. No plan can be made for them, so each counts as a violation. If that is the fault of an "
            "expression, guard it, as with np.sqrt(np.fmax(level, 0)); otherwise measure again, or narrow the priors."
        )
    if certificate is not None and certificate.void:
        warn(f"The certificate is void, because {' and '.join(certificate.doubts)}. Do not rely on its bound.")
