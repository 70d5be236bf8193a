"""Compile time, a second patient, and the demo."""

import os
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from pathlib import Path

import odeplan as od
from analysis.speed import patient
from analysis.speed.figures import Figure
from analysis.speed.measure import in_new_process, timed, warm
from analysis.speed.settings import Settings
from odeplan.kernels import compiler
from odeplan.models import bergman


def run(settings: Settings) -> Iterator[Figure]:
    """Each starts from an empty cache of kernels."""
    with tempfile.TemporaryDirectory() as cache:
        (cold, kernels), (again, _), (other, added) = in_new_process(_three_runs, cache, settings.seed)
    note = f"{kernels} kernels; {cold:.2f} s the first time and {again:.2f} s the second"
    yield Figure("compiling and loading for a first fit and plan, s", cold - again, note)
    yield Figure("kernels compiled for a new patient", added, f"{other:.2f} s to fit and plan", at_most=0)
    yield _demo(min(settings.repeats, 3))


def _three_runs(cache: str, seed: int) -> list[tuple[float, int]]:
    """The seconds and the new kernels of a patient, the same again, and another with other times and doses."""
    os.environ["ODEPLAN_CACHE"] = cache

    def fit_and_plan(record: od.Record) -> int:
        before = len(compiler.loaded)
        od.plan(patient.fit(bergman.model(record), 4000, seed), bergman.problem(record), random_seed=seed)
        return len(compiler.loaded) - before

    first, other = patient.record(), patient.simulated(seed).at(-20)
    return [timed(lambda record=record: fit_and_plan(record)) for record in (first, first, other)]


def _demo(repeats: int) -> Figure:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"ODEPLAN_CACHE": str(Path(folder, "cache"))}

        def seconds(*command: str | Path) -> float:
            return warm(
                lambda: subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True), repeats
            )[0]

        demo = seconds(Path(sysconfig.get_path("scripts"), "odeplan"), "demo", "--out", "demo")
        pymc = seconds(sys.executable, "-c", "import pymc")
    return Figure(
        "a second `odeplan demo` over `import pymc`", demo / pymc, f"{demo:.2f} s and {pymc:.2f} s", at_most=4
    )
