"""SBML and PEtab files that are written here, against closed forms; and what a file cannot make the reader do."""

import sys

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import odeplan as od
from odeplan.formats.petab_priors import Prior

MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'.format
TIME = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'


def document(more=""):
    """A substance, at 3 in a cell of size 2, that is fed and decays."""
    law = "<apply><times/><ci>cell</ci><apply><minus/><apply><times/><ci>k</ci><ci>A</ci></apply><ci>feed</ci></apply>"
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1"><model id="decay">
<listOfCompartments><compartment id="cell" size="2" constant="false"/></listOfCompartments>
<listOfSpecies><species id="A" compartment="cell" initialConcentration="3" hasOnlySubstanceUnits="false"
 boundaryCondition="false" constant="false"/></listOfSpecies>
<listOfParameters><parameter id="k" value="0.5" constant="true"/><parameter id="feed" value="0" constant="true"/>
</listOfParameters>
<listOfReactions><reaction id="loss" reversible="true" fast="false">
<listOfReactants><speciesReference species="A" stoichiometry="1" constant="true"/></listOfReactants>
<kineticLaw>{MATH(law + "</apply>")}</kineticLaw></reaction></listOfReactions>{more}</model></sbml>"""


def event(more=""):
    return f"""<listOfEvents><event id="refill" useValuesFromTriggerTime="true">
<trigger initialValue="true" persistent="true">{MATH(f"<apply><gt/>{TIME}<cn>1</cn></apply>")}</trigger>{more}
<listOfEventAssignments><eventAssignment variable="A">{MATH("<cn>5</cn>")}</eventAssignment></listOfEventAssignments>
</event></listOfEvents>"""


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "model.xml").write_text(text)
        return od.read_sbml(tmp_path / "model.xml", **options)

    return read


def at_two(model, **more):
    return od.simulate(
        model.system, params=model.params, initial=model.initial(model.params), start=0, times=[2], **more
    )


def test_a_species_is_a_concentration_and_an_amount(read):
    found = at_two(read(document()))
    np.testing.assert_allclose([found["A"], found["A_amount"]], [[3 / np.e], [6 / np.e]], rtol=1e-6)


def test_a_growing_compartment_dilutes(read):
    found = at_two(
        read(document(f'<listOfRules><rateRule variable="cell">{MATH("<cn>1</cn>")}</rateRule></listOfRules>'))
    )
    assert found["A"].item() == pytest.approx(6 / np.e / 4, rel=1e-6)


def test_an_event_sets_a_concentration(read):
    assert at_two(read(document(event())))["A"].item() == pytest.approx(5 * np.exp(-0.5), rel=1e-6)


def test_an_id_becomes_an_input(read):
    found = at_two(read(document(), inputs=["feed"]), inputs={"feed": 1})
    assert found["A"].item() == pytest.approx(2 + 1 / np.e, rel=1e-6)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (document(event(f"<delay>{MATH('<cn>1</cn>')}</delay>")), "delay"),
        (document().replace('fast="false"', 'fast="true"'), "fast reaction"),
        (document().replace("<sbml", '<!DOCTYPE sbml [<!ENTITY other SYSTEM "other.xml">]><sbml'), "DOCTYPE"),
        (document()[:400], "SBML"),
    ],
)
def test_what_is_not_supported_is_named(read, text, named):
    with pytest.raises(od.OdeplanError, match=named):
        read(text)


def test_without_the_extra_the_error_says_what_to_install(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(od.ModelError, match=r"odeplan\[sbml\]"):
        read(document())


@pytest.fixture
def problem(tmp_path):
    def problem(formula="A", model="model.xml"):
        tables = {
            "c.tsv": "conditionId,feed\nfed,1\nstarved,0",
            "o.tsv": f"observableId,observableFormula,noiseFormula\nlevel,{formula},0.1",
            "m.tsv": "observableId,preequilibrationConditionId,simulationConditionId,time,measurement\n"
            "level,fed,starved,2,0.9",
            "p.tsv": "parameterId,parameterScale,lowerBound,upperBound,nominalValue,estimate\nk,log10,0.1,10,0.5,1",
        }
        for name, text in tables.items():
            (tmp_path / name).write_text(text.replace(",", "\t"))
        (tmp_path / "model.xml").write_text(document())
        (tmp_path / "problem.yaml").write_text(
            f"format_version: 1\nparameter_file: p.tsv\nproblems:\n- sbml_files: [{model}]\n"
            "  condition_files: [c.tsv]\n  observable_files: [o.tsv]\n  measurement_files: [m.tsv]\n"
        )
        return od.read_petab(tmp_path / "problem.yaml")

    return problem


def test_an_experiment_begins_at_the_steady_state_of_the_one_before(problem):
    model = pm.do(problem(), {"k": np.float64(0.4)})
    expected = stats.norm.logpdf(0.9, np.exp(-0.8) / 0.4, 0.1)
    assert model.compile_logp(model.observed_RVs, mode="FAST_COMPILE")({}) == pytest.approx(expected, abs=1e-3)


def test_a_formula_is_not_run_as_python(problem, tmp_path):
    with pytest.raises(od.OdeplanError):
        problem(f"__import__('pathlib').Path('{tmp_path / 'ran'}').touch()")
    assert not (tmp_path / "ran").exists()


def test_a_problem_lists_only_local_files(problem, tmp_path):
    with pytest.raises(od.DataError, match="local"):
        problem(model=(tmp_path / "model.xml").as_uri())


def test_a_problem_is_sampled_on_the_scale_of_its_prior(problem):
    grid = np.geomspace(0.1, 10, 4001)
    weights = stats.norm.pdf(0.9, np.exp(-2 * grid) / grid, 0.1)
    drawn = od.sample(model=problem(), random_seed=0, progressbar=False).posterior["k"]
    assert float(drawn.mean()) == pytest.approx(np.average(grid, weights=weights), abs=0.003)


@pytest.mark.parametrize("family", ["uniform", "norm", "laplace"])
def test_a_prior_is_its_family_cut_to_the_bounds(family):
    whole, shares = getattr(stats, family)(0.2, 1.5), np.array([0.01, 0.3, 0.99])
    found = Prior(family.replace("norm", "normal"), 0.2, 1.5, True, 0.5, 4, None).quantile(shares)
    low, high = whole.cdf(np.log([0.5, 4]))
    np.testing.assert_allclose((whole.cdf(np.log(found)) - low) / (high - low), shares)
