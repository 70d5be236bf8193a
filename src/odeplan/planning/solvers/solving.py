"""From a problem on its grids to controls: where to start, and which solver."""

from dataclasses import replace

import numpy as np

from odeplan.dynamics.accuracy import check_step, extreme_lanes
from odeplan.errors import ModelError, SolverError, warn
from odeplan.planning.shooting import Shooting, Solution
from odeplan.planning.solvers.choosing import chosen
from odeplan.planning.solvers.ipopt import solve_ipopt, suits_ipopt
from odeplan.planning.solvers.restarts import other_starts, rank, rival_starts
from odeplan.planning.solvers.sqp import LEFT_SAFETY, STALLED, solve_sqp
from odeplan.planning.transcription import PRECISION, Transcription
from odeplan.support.checks import Array

_COARSEST, _COARSENING, _SCOUTS = 32, 4, 32
UNSTABLE = 1e3  # single shooting squares this amplification in the Hessian's condition number
_POLISHING = 4000  # steps times control values that are spent on a plan that is unsafe anyway
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def solve(shooting: Shooting, method: str, start: Array | None = None) -> Solution:
    """The best safe controls or, failing that, the least-violating ones, by a local search.

    From a safe start it ends safe. Before an unsafe answer becomes a verdict, `solve_elsewhere` must follow.
    """
    relaxed = _relaxed(shooting, method, start)
    return chosen(shooting, relaxed) if shooting.transcription.problem.stated.choices else relaxed


def _relaxed(shooting: Shooting, method: str, start: Array | None) -> Solution:
    """As `solve`, as if each control could take any value between its choices."""
    start = None if start is None else shooting.transcription.admissible(start)
    warm = start is not None and shooting.evaluate(start).finite
    start = start if warm and start is not None else _guess(shooting)
    solution = _locally(shooting, method, _askew(shooting, start), warm=warm)
    if shooting.is_safe(shooting.evaluate(solution.controls)):
        return solution if warm or method != "auto" else _best_of_rivals(shooting, solution)
    if not shooting.is_safe(shooting.evaluate(start)):
        return solution
    kept = solve_sqp(shooting, start)
    if method == "sqp" or not kept.doubt:
        return kept
    return replace(kept, doubt=solution.doubt or LEFT_SAFETY)


def _best_of_rivals(shooting: Shooting, best: Solution) -> Solution:
    if best.method != "sqp" or best.doubt not in ("", STALLED):
        return best
    for start in rival_starts(shooting, best.controls, concave=best.concave):
        found = _by_sqp(shooting, start, warm=True)
        (violation, cost), least = rank(shooting, found.controls), rank(shooting, best.controls)[1]
        if not violation and cost < least - 1e-6 * abs(least) and found.doubt in ("", STALLED):
            best = found
    return best


def solve_elsewhere(shooting: Shooting, method: str, stuck: Solution) -> Solution:
    """Safe controls, or clearly safer ones than `stuck`, from other starts. Failing that, `stuck` itself."""
    best, least = stuck, rank(shooting, stuck.controls)[0]
    for start in other_starts(shooting, stuck.controls):
        found = solve(shooting, method, start)
        if (violation := rank(shooting, found.controls)[0]) < 0.99 * least:
            best, least = found, violation
        if least == 0:
            free = method == "auto" and not shooting.transcription.problem.stated.choices
            return _best_of_rivals(shooting, best) if free else best
    return best


def reference(shooting: Shooting, method: str, start: Array | None) -> tuple[Solution, bool]:
    """A solution for one scenario, with its states, for a rule to steer towards; and whether it is unstable."""
    transcription = shooting.transcription
    guess = constant(transcription, 0.5) if start is None else transcription.admissible(start)
    if suits_ipopt(shooting) and shooting.growth(guess) > UNSTABLE:
        solution = solve_ipopt(shooting, guess, held=True)
        simulated = shooting.evaluate(solution.controls).finite
        return solution, bool(solution.doubt) or not simulated or shooting.amplification(solution.controls) > UNSTABLE
    solution = _relaxed(shooting, method, start)
    states = shooting.paths(solution.controls)[:, : len(shooting.system.states), 0]
    return replace(solution, states=states), shooting.amplification(solution.controls) > UNSTABLE


def _locally(shooting: Shooting, method: str, guess: Array, *, warm: bool) -> Solution:
    if method == "ipopt":
        if not suits_ipopt(shooting):
            raise ModelError('method="ipopt" needs each step as a smooth equation, which events are not. Use "auto".')
        return _by_ipopt(shooting, guess)
    first = _by_sqp(shooting, guess, warm=warm)
    if method == "sqp" or first.doubt in ("", STALLED) or not suits_ipopt(shooting):  # IPOPT does no better at a kink
        return first
    second = _by_ipopt(shooting, first.controls)
    (violation, cost), rival = rank(shooting, first.controls), rank(shooting, second.controls)
    # A solver that has converged wins a near tie.
    leeway = 0.0 if second.doubt else 1e-4
    return second if rival < (violation * (1 + leeway), cost + leeway * abs(cost)) else first


def _by_sqp(shooting: Shooting, guess: Array, *, warm: bool) -> Solution:
    if not shooting.evaluate(guess).finite:
        return Solution(guess, np.zeros_like(shooting.evaluate(guess).worst), "sqp", "no first guess has finite paths")
    coarsen = not warm and shooting.amplification(guess) <= UNSTABLE
    solution = solve_sqp(
        shooting, _from_coarse(shooting, guess) if coarsen else guess, shooting.transcription.precision
    )
    if shooting.transcription.precision > PRECISION and not shooting.is_safe(shooting.evaluate(solution.controls)):
        solution = solve_sqp(shooting, solution.controls)  # only the cost may be rough
    if _unstable(shooting, solution.controls):
        return replace(solution, doubt='the plant is unstable, which suits method="ipopt"')
    return solution


def _by_ipopt(shooting: Shooting, guess: Array) -> Solution:
    return solve_ipopt(shooting, guess, held=not shooting.evaluate(guess).finite or _unstable(shooting, guess))


def _unstable(shooting: Shooting, controls: Array) -> bool:
    """Whether the path is unstable, or is unsafe and has fallen from an unstable one, as a pendulum does."""
    paths = [controls] if shooting.is_safe(shooting.evaluate(controls)) else [controls, *_balanced(shooting, controls)]
    return any(shooting.amplification(each) > UNSTABLE for each in paths)


def _balanced(shooting: Shooting, guess: Array) -> list[Array]:
    """If the start is unstable, the best controls for the first scenario alone, by multiple shooting."""
    if not suits_ipopt(shooting) or shooting.growth(guess) <= UNSTABLE:
        return []
    return [solve_ipopt(shooting.among(np.arange(1)), guess, held=True).controls]


def constant(transcription: Transcription, share: float) -> Array:
    """Each control at this share of its range, as far as its rate limits allow."""
    low, high = transcription.limits
    base = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high - transcription.control_scales, -0.5))
    return transcription.admissible(base + share * transcription.control_scales)


def running_away(shooting: Shooting) -> Array:
    """The scenarios that are all but lost: some constant control makes their paths fail, and none keeps them safe.

    They lie beside the draws that have blown up already, and would hold the solvers for minutes.
    """
    extremes = shooting.among(extreme_lanes(shooting.lanes.rows.T))
    if all(extremes.evaluate(constant(shooting.transcription, share)).finite for share in (0, 1)):
        return np.zeros(len(shooting.lanes), dtype=bool)
    outcomes = [shooting.evaluate(constant(shooting.transcription, share)) for share in np.linspace(0, 1, 9)]
    failed = np.any([np.isnan(each.costs) for each in outcomes], axis=0)
    return failed & np.all([shooting.failing(each) for each in outcomes], axis=0)


def _guess(shooting: Shooting) -> Array:
    """The safest and then cheapest of a few constant controls, and of those that balance an unstable start."""
    guesses = [constant(shooting.transcription, share) for share in (0.5, 0.02, 0.15, 0.85, 0.0, 1.0)]
    scouts = shooting.among(np.arange(min(len(shooting.lanes), _SCOUTS)))
    best = min(guesses, key=lambda guess: rank(scouts, guess))
    if rank(scouts, best)[0] or shooting.growth(best) > UNSTABLE:  # else a constant tames it, as it does an epidemic
        balanced = _balanced(shooting, guesses[0])
        guesses, best = guesses + balanced, min([best, *balanced], key=lambda guess: rank(scouts, guess))
    return best if shooting.evaluate(best).finite else min(guesses, key=lambda guess: rank(shooting, guess))


def _askew(shooting: Shooting, guess: Array) -> Array:
    """`guess`, with its constant controls moved a little and unevenly, since symmetry can hold them at a saddle."""
    transcription, (low, high) = shooting.transcription, shooting.transcription.limits
    flat = (np.ptp(guess, axis=0) == 0) & (low < guess) & (guess < high)
    if not flat.any():
        return guess
    uneven = (np.arange(1, guess.size + 1) * _GOLDEN_RATIO % 1).reshape(guess.shape)
    moved = transcription.admissible(guess + 2e-3 * uneven * flat * transcription.control_scales)
    return moved if shooting.evaluate(moved).finite else guess


def _from_coarse(shooting: Shooting, guess: Array) -> Array:
    """Improve `guess` on coarser control grids and a few scenarios, where steps are cheap."""
    transcription, problem = shooting.transcription, shooting.transcription.problem
    scouts, controls = shooting.among(np.arange(min(shooting.costed, _SCOUTS))), guess
    factors = [1] if len(shooting.lanes) > 8 * _SCOUTS else []
    while (
        len(guess) / max(factors, default=1) > _COARSEST and not problem.stated.dosed and not problem.stated.rate_limits
    ):
        factors.append(_COARSENING * max(factors, default=1))
    for factor in reversed(factors):
        coarse = scouts.on(transcription.coarsened(factor))
        low, high = coarse.transcription.limits
        start = np.clip(controls[::factor], low, high)
        if (low <= high).all() and coarse.evaluate(start).finite:
            controls = solve_sqp(coarse, start, precision=1e-3).controls.repeat(factor, axis=0)[: len(guess)]
    return controls if shooting.evaluate(controls).finite else guess


def least_violating(shooting: Shooting, solution: Solution) -> Solution:
    """Of the controls with the least largest excess, those that also keep the other excesses small and short.

    An excess that nothing can prevent, such as one at the start, would otherwise license its like at all times.
    """
    outcome, transcription = shooting.evaluate(solution.controls), shooting.transcription
    if (
        not outcome.finite
        or transcription.problem.stated.choices
        or shooting.amplification(solution.controls) > UNSTABLE
    ):
        return solution
    ceilings = (transcription.groups @ outcome.excess) * transcription.hard
    weight = 1e3 * (abs(shooting.penalised(outcome)) or 1.0) / (ceilings.max() ** 2 * transcription.problem.horizon)
    eased = shooting.on(replace(transcription, hinge=weight, allowance=ceilings * (1 + 1e-3)))
    better = solve_sqp(eased, solution.controls, 1e-4, max(_POLISHING // solution.controls.size, 6)).controls
    near_enough = eased.violation(eased.evaluate(better)) <= 1e-2 * shooting.violation(outcome)
    return replace(solution, controls=better) if near_enough else solution


def require_sound(shooting: Shooting, solution: Solution) -> None:
    """Warn of a step that is too coarse, and raise where the controls lead to no finite result."""
    outcome, lanes = shooting.evaluate(solution.controls), shooting.lanes
    grid = shooting.transcription.open_loop(solution.controls)
    fine_enough = check_step(grid, lanes.initial, lanes.params, np.arange(len(grid.nodes)))
    if not fine_enough and (amplification := shooting.amplification(solution.controls)) > UNSTABLE:
        warn(
            f"The plant is unstable: it amplifies an error {amplification:.2g} times over the horizon, so its real "
            "path will leave the planned one. Apply only the plan's beginning, and plan again."
        )
    if not outcome.finite:
        remedy = "Guard that expression, or narrow the controls' limits" if fine_enough else "Shorten the system's step"
        raise SolverError(f"No plan with a finite result was found: {shooting.explain(outcome)}. {remedy}.")
