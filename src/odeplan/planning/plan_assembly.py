"""Simulating a solver's controls again, and saying what they do: as a `Plan`, or as an `InfeasibleError`."""

from dataclasses import replace

import numpy as np

from odeplan.draws.lanes import Lanes
from odeplan.dynamics.simulation import as_dataset
from odeplan.errors import InfeasibleError
from odeplan.planning.certificates.certificate import Certificate
from odeplan.planning.plan import Plan
from odeplan.planning.plan_data import Origin, Violation
from odeplan.planning.shooting import Outcome, Shooting, Solution
from odeplan.planning.transcription import TOLERANCE


def assemble(shooting: Shooting, solution: Solution, origin: Origin) -> Plan:
    """The plan of these controls, as yet without a certificate."""
    transcription, outcome = shooting.transcription, shooting.evaluate(solution.controls)
    violations = {}
    for name in dict.fromkeys(each.name for each in transcription.columns):
        columns = np.array([each.name == name for each in transcription.columns])
        broken = np.flatnonzero((outcome.worst[columns] > TOLERANCE).any(axis=0))
        if broken.size:
            _, node, excess = _worst(shooting, outcome, columns)
            violations[name] = Violation(excess, float(transcription.grid.nodes[node]), tuple(broken.tolist()))
    return Plan(
        times=transcription.edges,
        controls={
            name: each.copy()
            for name, each in zip(transcription.problem.stated.controls, solution.controls.T, strict=True)
        },
        cost=shooting.penalised(outcome),
        paths=as_dataset(shooting.system, transcription.grid.nodes, shooting.paths(solution.controls)),
        certificate=None,
        safe=shooting.is_safe(outcome),
        violations=violations,
        method=solution.method,
        problem=transcription.problem,
        origin=origin,
    )


def infeasible(shooting: Shooting, solution: Solution, origin: Origin) -> InfeasibleError:
    """The error for the least-violating controls."""
    transcription, outcome = shooting.transcription, shooting.evaluate(solution.controls)
    index, node, excess = _worst(shooting, outcome, transcription.hard, relative=True)
    column, time, limit = (
        transcription.columns[index],
        float(transcription.grid.nodes[node]),
        transcription.offsets[node, index],
    )
    rule, verb, value = (">=", "fall", limit - excess) if column.kind == "low" else ("<=", "rise", excess - limit)
    count = f"{np.count_nonzero(outcome.worst[index] > TOLERANCE)} of {len(shooting.lanes)} scenarios"
    if node == 0 and not column.after_dose and column.name in shooting.system.states:
        claim = "no input keeps"
        finding = f"{count} break it, and the worst already starts at {value:.6g} at t = {time:.6g}"
    else:
        claim = "no input was found that keeps"  # the solvers are local, so this is no proof
        finding = f"{count} break it under the best plan found, and {verb} as far as {value:.6g} at t = {time:.6g}"
    message = (
        f"{claim} {column.name} {rule} {(limit if column.kind == 'low' else -limit) + 0.0:g}: {finding}. "
        f'Pass soft={{"{column.name}": weight}} to trade the violation against cost; '
        "error.plan is the least-violating plan."
    )
    return InfeasibleError(message, column.name, time, assemble(shooting, solution, origin))


def uncertifiable(
    design: Shooting, trials: Lanes, solution: Solution, origin: Origin, certificate: Certificate, risk: float
) -> InfeasibleError:
    """The error for a search whose safest plan still failed too many trials. Its plan shows the worst of them."""
    tried = Shooting(design.transcription, trials.take(slice(20_000)))
    worst = np.nan_to_num(tried.evaluate(solution.controls).worst[design.transcription.hard].max(axis=0), nan=-np.inf)
    shown = np.union1d(np.arange(min(design.costed, len(worst))), np.argsort(-worst)[:16])
    error = infeasible(tried.among(shown), solution, origin)
    message = (
        f"no plan was found whose risk is certified at {risk:g}: the safest one broke {error.constraint} or another "
        f"constraint in {certificate.violations} of {certificate.trials} trials, which bounds its risk only by "
        f"{certificate.bound:.3g}. Draw more, accept a higher risk, or loosen the constraint; error.plan is that plan."
    )
    return InfeasibleError(
        message, error.constraint, error.time, replace(error.plan, certificate=certificate, safe=False)
    )


def _worst(
    shooting: Shooting, outcome: Outcome, columns: np.ndarray, *, relative: bool = False
) -> tuple[int, int, float]:
    """The column, node and size of the largest excess among `columns`, compared in their own units or `relative`."""
    scales = shooting.transcription.scales
    sizes = np.where(
        columns[:, None], np.nan_to_num(outcome.worst, nan=-np.inf) * (1 if relative else scales[:, None]), -np.inf
    )
    column, scenario = np.unravel_index(sizes.argmax(), sizes.shape)
    values = shooting.constraints(outcome.controls, np.array([scenario]))[:, column, 0]
    return int(column), int(values.argmax()), float(values.max() * scales[column])
