"""The manual's examples run, and its links lead somewhere."""

import re
from contextlib import chdir
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest

import odeplan as od
from odeplan.models import bergman

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def label(page):
    return str(page.relative_to(ROOT))


def run(page, folder):
    """Run a page's examples as one script, and return its variables."""
    plt.switch_backend("agg")
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    with chdir(folder):
        for example in EXAMPLE.finditer(text):
            exec(compile("\n" * text.count("\n", 0, example.start(1)) + example[1], page, "exec"), namespace)
    plt.close("all")
    return namespace


@pytest.mark.parametrize("page", [page for page in PAGES[1:] if EXAMPLE.search(page.read_text("utf-8"))], ids=label)
def test_examples_run(page, tmp_path):
    run(page, tmp_path)


def test_the_readme_runs_and_both_samplers_give_the_same_posterior_and_plan(tmp_path):
    """The fast side is the built-in model, so this also holds the README's priors and problem to that file's."""
    readme = run(ROOT / "README.md", tmp_path)
    slow, fast = readme["idata"], od.sample(2500, model=bergman.model(readme["record"]), random_seed=2)
    names = ["p2", "p3", "n", "G0", "X0", "I0"]
    one, other = (az.summary(each, var_names=names, round_to="none").astype(float) for each in (slow, fast))
    for moment in ("mean", "sd"):
        error = np.hypot(one[f"mcse_{moment}"], other[f"mcse_{moment}"])
        assert (error < 0.05 * one["sd"]).all()
        assert (abs(one[moment] - other[moment]) < 4 * error).all()

    plan = od.plan(fast, bergman.problem(readme["record"]), risk=0.01, random_seed=1)
    assert max(plan.certificate.bound, readme["plan"].certificate.bound) <= 0.01
    assert plan.controls["insulin"].sum() == pytest.approx(readme["plan"].controls["insulin"].sum(), rel=0.05)


@pytest.mark.parametrize("page", PAGES, ids=label)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", EXAMPLE.sub("", page.read_text("utf-8")))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=label)
def test_the_tests_and_studies_that_a_page_names_exist(page):
    text = page.read_text("utf-8")
    paths = re.findall(r"\btests/[\w/.]*\w", text)
    paths += [each.replace(".", "/") for each in re.findall(r"-m (analysis[\w.]*)", text)]
    assert [each for each in paths if not (ROOT / each).exists() and not (ROOT / f"{each}.py").exists()] == []


def test_the_api_reference_lists_every_public_name():
    listed = re.findall(r"^::: odeplan\.(\w+)$", (ROOT / "docs/reference/api.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(od.__all__)
