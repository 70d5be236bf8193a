"""How often a certificate is false, through the whole product, on models whose exact risk is known.

A repeat samples the posterior with `od.sample`, and makes two plans from it: one on 200 scenarios, which `od.certify`
then judges, and one with `risk=0.01`. A bound is false if it is below the plan's exact risk.

    python -m analysis.certificates.coverage [--repeats 500] [--only two_modes]
"""

import argparse
import warnings
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import odeplan as od
from analysis import runner
from analysis.certificates.known_risks import CASES, Case

FIRST_SEED, DRAWS, SCENARIOS, RISK = 7_100_000, 4000, 200, 0.01


@cache
def _case(name: str) -> Case:
    return CASES[name]()


def one_repeat(seed: int, case: str, draws: int, confidence: float = 0.99) -> dict[str, Any]:
    """Each plan's exact `risk` and its `bound`, or None where no plan was made; and all warnings."""
    known, rng, found = _case(case), np.random.default_rng(seed), {}
    with warnings.catch_warnings(record=True, action="always", category=od.OdeplanWarning) as caught:
        idata = od.sample(draws, model=known.model, random_seed=rng, progressbar=False)
        for label, options in {"certify": {"scenarios": SCENARIOS}, "risk": {"risk": RISK}}.items():
            try:
                plan = od.plan(idata, known.problem, confidence=confidence, random_seed=rng, **options)
            except od.OdeplanError:
                found[label] = None
                continue
            certificate = plan.certificate if label == "risk" else od.certify(plan, idata, confidence=confidence)
            assert certificate is not None
            policy = [plan.act] if known.problem.stated.sensors else plan.controls.values()
            found[label] = {"risk": float(known.risk(*policy)), "bound": certificate.bound}
    return {**found, "warnings": [str(each.message) for each in caught if each.category is od.OdeplanWarning]}


def table_row(name: str, repeats: list[dict[str, Any]], failures: int) -> str:
    """A false bound is counted whether or not its run warned."""
    cells = [name, f"{len(repeats) + failures}", f"{sum(bool(each['warnings']) for each in repeats)}"]
    for label in ("certify", "risk"):
        plans = pd.DataFrame([each[label] for each in repeats if each[label]], columns=["risk", "bound"])
        cells += [f"{len(repeats) + failures - len(plans)}", f"{(plans.risk > plans.bound).sum()}"]
    return f"| {' | '.join(cells)} | {plans.risk.median():.2%} |"


def main() -> None:
    parser = argparse.ArgumentParser(description="Count false certificates on models whose exact risk is known.")
    parser.add_argument("--repeats", type=int, default=500)
    parser.add_argument("--only", choices=CASES, action="append", help="one of the models; may be repeated")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    runner.add_arguments(parser)
    options = parser.parse_args()
    print("| model | repeats | warned | `certify`: no plan | false | `risk=0.01`: no plan | false | median risk |")
    print("|---|---|---|---|---|---|---|---|")
    for name in options.only or CASES:
        first = options.first_seed + 10_000 * list(CASES).index(name)
        results = runner.run(
            one_repeat,
            range(first, first + options.repeats),
            runner.RESULTS / f"coverage-{name}",
            {"case": name, "draws": DRAWS},
            scheduler=options.scheduler,
            workers=options.workers,
        )
        print(table_row(name, list(results.values.values()), len(results.failures)), flush=True)


if __name__ == "__main__":
    main()
