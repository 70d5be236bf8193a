"""A closed loop as plain data: the content of loop.json."""

from typing import Any

from odeplan._version import __version__
from odeplan.records.own_units import OwnUnits
from odeplan.report.loop_findings import LoopFindings

LOOP_FORMAT = 1


def summarise_loop(run: LoopFindings) -> dict[str, Any]:
    """Times are as the record has them, and values in the model's units."""
    units, unsafe, excess = OwnUnits(run.record), sum(not step.safe for step in run.steps), run.excess
    broken = ", ".join(f"{name} by {amount:.3g}" for name, amount in excess.items() if amount > 0)
    verdict = [
        f"{len(run.steps)} steps on a simulated plant, from {units.when(run.steps[0].time)} to "
        f"{units.when(run.record.now)}, of which {unsafe} had no safe plan."
    ]
    if excess:
        verdict.append(f"The plant broke its bounds: {broken}." if broken else "The plant kept its bounds.")
    if run.risk is not None:
        verdict.append("A certificate covers one plan, not the whole run.")
    return {
        "format_version": LOOP_FORMAT,
        "odeplan_version": __version__,
        "model": run.file.name,
        "seed": run.seed,
        "every": run.every,
        "risk": run.risk,
        "verdict": verdict,
        "true_params": run.params,
        "excess": excess,
        "steps": [
            {
                "time": units.stamp(step.time),
                "safe": step.safe,
                "risk_bound": None if step.certificate is None or step.certificate.void else step.certificate.bound,
                "note": step.note,
                "true_state": {name: float(step.truth[name][0]) for name in run.file.system.states},
            }
            for step in run.steps
        ],
    }
