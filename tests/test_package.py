"""The public names, and the direction of imports."""

import ast
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

import odeplan as od

SOURCE = Path(od.__file__).parent


def test_the_public_names_are_the_promised_ones():
    promised = """Certificate Controller DataError Doses InfeasibleError Metropolis ModelError OdeplanError
    OdeplanWarning Plan Problem Pulses Ramps Record Scenarios SolverError Steps System certify kalman_filter plan
    read_record sample simulate trajectory"""
    assert [getattr(od, name).__name__ for name in od.__all__] == promised.split()


@pytest.mark.parametrize(
    ("package", "forbidden"),
    [
        ("dynamics", ("pymc", "pytensor", "odeplan.inference", "odeplan.planning")),
        ("inference", ("odeplan.planning", "odeplan.control")),
        ("planning", ("pymc", "pytensor", "odeplan.inference", "odeplan.control")),
        ("records", ("pymc", "odeplan.inference", "odeplan.planning")),
    ],
)
def test_imports_point_one_way(package, forbidden):
    nodes = [node for file in (SOURCE / package).glob("*.py") for node in ast.walk(ast.parse(file.read_text("utf-8")))]
    imported = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    imported += [
        f"{node.module}.{alias.name}" for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names
    ]
    assert imported
    assert [name for name in imported if name.startswith(forbidden)] == []


def test_planning_does_not_load_pymc():
    code = "import sys, odeplan as od; od.plan, od.simulate, od.read_record; sys.exit('pymc' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_ci_installs_exactly_the_lower_bounds():
    root = Path(__file__).parents[1]
    lines = (root / "constraints-lowest.txt").read_text().splitlines()
    pinned = dict(line.split("==") for line in lines if not line.startswith("#"))
    project = tomllib.loads((root / "pyproject.toml").read_text())["project"]
    for each in map(Requirement, project["dependencies"] + project["optional-dependencies"]["study"]):
        bounds = [Version(limit.version) for limit in each.specifier if limit.operator == ">="]
        assert bounds == [Version(pinned.get(each.name, "0"))], f"run `make lowest`, or raise the bound of {each.name}"
