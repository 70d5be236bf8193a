"""One hierarchical fit to the twelve subjects of the theophylline study, and a plan of doses for one of them."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import odeplan as od
from analysis.records.common import FIGURES, parser
from analysis.saving import save_figure
from odeplan.models import theophylline


def records(table: pd.DataFrame) -> dict[int, od.Record]:
    """Each subject's record. The table repeats the only dose, taken at time 0, in every row."""
    file, table = od.ModelFile.load(theophylline), table.assign(Dose=table.Dose.where(table.Time == 0))
    return {
        int(subject): file.prepare(od.read_record(rows[["Time", "Dose", "conc"]]))
        for subject, rows in table.groupby("Subject")
    }


def population(subjects: dict[int, od.Record]) -> pm.Model:
    """Each parameter is log-normal over the subjects, with a median and a spread that are learned as well."""
    with pm.Model(coords={"subject": list(subjects)}) as model:
        own = {}
        for name, (median, sd) in theophylline.PRIORS.items():
            typical = pm.LogNormal(f"typical_{name}", np.log(median), sd)
            spread = pm.LogNormal(f"spread_{name}", np.log(0.3), 0.6)
            own[name] = pm.LogNormal(name, pm.math.log(typical), spread, dims="subject")
        error = theophylline.error_scales()
        for k, (subject, record) in enumerate(subjects.items()):
            theophylline.subject(record, {name: each[k] for name, each in own.items()}, error, suffix=str(subject))
    return model


def main() -> None:
    flags = parser(__doc__, "theophylline")
    flags.add_argument("--subject", type=int, default=1, choices=range(1, 13), help="whom to plan for")
    options = flags.parse_args()
    subjects = records(pd.read_csv(options.data / "theoph.csv"))
    idata = od.sample(2000, model=population(subjects), random_seed=options.seed, progressbar=False)
    print(az.summary(idata, var_names=["typical", "spread", "error"], filter_vars="like", round_to=3).to_string())

    problem = theophylline.problem(subjects[options.subject])
    plan = od.plan(idata, problem, name=f"ode{options.subject}", risk=0.05, random_seed=options.seed)
    print(plan.to_dataframe().round(2), plan.certificate, sep="\n")
    save_figure(FIGURES / "theophylline.png", plan.plot(), dpi=90)


if __name__ == "__main__":
    main()
