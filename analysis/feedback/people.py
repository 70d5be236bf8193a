"""`t1d`'s rule against its fixed plan, from the real records of five people at ten times of day each.

Both are followed on the same new patients: posterior draws that are simulated in NumPy, with fresh noise.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import odeplan as od
from analysis import runner
from analysis.feedback.simulator import Meter, Plant, Values, follow
from analysis.glucose import tables
from analysis.glucose.methods import doubts
from analysis.glucose.study import Study
from odeplan.models import t1d

DATA = Path(__file__).parents[3] / "shared" / "data" / "t1d-record"
PEOPLE, RISK, RUNS = ("2301", "2306", "2307", "2308", "2309"), 0.01, 4000
FIRST, APART, TIMES = (
    48 * 60,
    144,
    10,
)  # minutes after the first reading: the third day, on which the search was not tuned
ARMS = {"fixed": False, "rule": True}


def record_at(person: str, now: float, data: Path = DATA) -> od.Record:
    """Up to the last reading that is at most `now` after the first. Insulin from then on is the plan's to choose."""
    file = od.ModelFile.load("t1d")
    whole = file.prepare(od.read_record(data / f"uom_{person}.csv"))
    times = whole.since(whole.first).measurements("glucose").times
    now = times[times <= times[0] + now][-1]
    return file.prepare(whole.since(whole.first).at(now).rewritten("bolus", now, [], []))


def plant_of(record: od.Record, p: Values, sd: Any) -> Plant:
    """The equations and the cost of the model file, written anew."""
    sensor, need, injected = t1d.sensors(record)["G"], t1d.therapy(record)[1], t1d.released(record)
    meals, need = t1d.meals(record), 1.25 ** round(np.log(need) / np.log(1.25))

    def slope(t: float, x: Values, u: Values) -> Values:
        flows = {name: x[name] / p["insulin_time"] for name in ("depot", "plasma", "active")}
        flows |= {name: x[name] / p["meal_time"] for name in ("stomach", "gut")}
        uptake = p["sensitivity"] * (flows["active"] * x["G"] / 120 - p["basal_need"] / 60)
        return {
            "G": p["carb_rise"] * flows["gut"] - uptake - p["effectiveness"] * (x["G"] - 120) + x["drift"] * x["G"],
            "depot": (u.get("basal_rate", 0) + injected(t)) / 60 - flows["depot"],
            "plasma": flows["depot"] - flows["plasma"],
            "active": flows["plasma"] - flows["active"],
            "stomach": -flows["stomach"],
            "gut": flows["stomach"] - flows["gut"],
            "drift": -x["drift"] / p["drift_time"],
        }

    def cost(t: float, x: Values, u: Values) -> Any:
        off = np.log(np.maximum(x["G"], 10) / 120)
        return np.where(off < 0, 4, 1) * off**2 + 1e-3 * (u.get("basal_rate", need) / need - 1) ** 2

    return Plant(
        slope=slope,
        running_cost=cost,
        step=1,
        meters={"G": Meter(record.now + np.arange(sensor.every, 240, sensor.every), sd, sensor.missing)},
        noise=lambda t, x: {
            "depot": 15 * np.minimum(p["carb_error"], 0.25) / p["sensitivity"],
            "stomach": 15 * np.minimum(p["carb_error"], 0.25) / p["carb_rise"],
            "gut": p["carb_error"] * x["gut"] * np.sqrt(2 / p["meal_time"]),
            "drift": p["drift_sd"] * np.sqrt(2 / p["drift_time"]),
        },
        broken=lambda t, x: (x["G"] < 54) & (t >= record.now + 30),
        doses=[(time, "stomach", amount) for time, amount in zip(meals.times, meals.amounts, strict=True)],
    )


def one_moment(key: str, *, seed: int, draws: int) -> dict[str, Any]:
    """Both arms for the person and the number of the time in `key`."""
    person, number = key.split("-")
    file, record = od.ModelFile.load("t1d"), record_at(person, FIRST + APART * int(number))
    rng, found = np.random.default_rng([seed, int(person), int(number)]), {}
    with doubts() as raised:
        idata = od.sample(draws, model=file.model(record), random_seed=rng, cores=1, progressbar=False)
        posterior = idata.posterior
        picks = tuple(rng.integers(posterior.sizes[axis], size=RUNS) for axis in ("chain", "draw"))
        p = dict(zip(t1d.system.params, posterior["ode_params"].values[picks].T, strict=True))
        initial = dict(zip(t1d.system.states, posterior["ode_state"].values[picks][:, 0].T, strict=True))
        plant, same = plant_of(record, p, posterior["glucose_sd"].values[picks]), int(rng.integers(2**63))
        for arm, feedback in ARMS.items():
            try:
                plan = od.plan(idata, file.problem(record, feedback=feedback), risk=RISK, random_seed=same, cores=1)
            except od.InfeasibleError as error:
                plan = error.plan
            with doubts():
                outcome = follow(plan.act, plan.times, plant, initial, np.random.default_rng(same))
            grams = outcome.controls["stomach"].sum(axis=1).mean()
            found[arm] = {
                "certified": plan.safe and plan.certificate is not None and not plan.certificate.void,
                "bound": plan.certificate and plan.certificate.bound,
                "cost": outcome.costs.mean() + 0.15 * grams,
                "risk": outcome.broken.mean(),
                "grams": grams,
            }
    return found | {"warnings": raised}


def report(study: Study) -> str:
    if not DATA.is_dir():
        raise od.DataError(f"There is no folder {DATA}. The page on t1d names the source of the records.")
    keys = [f"{person}-{number}" for number in range(TIMES) for person in PEOPLE][: study.patients]
    settings = {"seed": study.first_seed, "draws": 8000}
    results = runner.run(
        one_moment, keys, study.results / "people", settings, scheduler=study.scheduler, workers=study.workers
    )
    table = pd.json_normalize(list(results.values.values())).assign(person=[str(key)[:4] for key in results.values])
    rows = [_row(str(name), part) for name, part in [*table.groupby("person"), ("all", table)]]
    header = ["person", "certified: fixed", "rule", "median saving", "grams: fixed", "rule", "risk: fixed", "rule"]
    counts = f"Failed: {len(results.failures)}. With warnings: {table.warnings.map(bool).sum()}."
    return f"{tables.markdown(header, rows)}\n\n{counts}"


def _row(name: str, table: pd.DataFrame) -> list[str]:
    """Savings and median grams are of the moments at which both are certified, and mean risks of each arm's own."""
    both = table[table["fixed.certified"] & table["rule.certified"]]
    return [
        name,
        *(f"{table[f'{arm}.certified'].sum()} of {len(table)}" for arm in ARMS),
        f"{(1 - both['rule.cost'] / both['fixed.cost']).median():.0%}",
        *(f"{both[f'{arm}.grams'].median():.0f}" for arm in ARMS),
        *(f"{table[f'{arm}.risk'][table[f'{arm}.certified']].mean():.2%}" for arm in ARMS),
    ]
