import io
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from analysis import runner
from odeplan.errors import DataError
from odeplan.support.files import netcdf_bytes

pytest.importorskip("distributed")
ROOT = Path(__file__).parents[2]

# Workers import these by name, so they need a module of their own.
TASKS = """
import os, pathlib, time
import numpy as np

def draw(key, scale):
    if key == 3:
        raise ArithmeticError("no such patient")
    return object() if key == 4 else {"draws": scale * np.random.default_rng(key).random(2)}

def meet(key, folder):
    (pathlib.Path(folder) / str(os.getpid())).touch()
    for _ in range(600):
        if len(list(pathlib.Path(folder).iterdir())) < 2:
            time.sleep(0.05)
    return os.getpid()

def gated(key, gate):
    for _ in range(1200):
        if key >= 3 and not pathlib.Path(gate).exists():
            time.sleep(0.05)
    return [key**2, os.getpid()]
"""


@pytest.fixture(scope="module")
def tasks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tasks")
    (folder / "runner_tasks.py").write_text(TASKS)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        yield __import__("runner_tasks")


@pytest.fixture(scope="module")
def address(tasks):
    with runner.local_cluster(2) as cluster:
        yield cluster.scheduler_address


def test_both_workers_of_a_scheduler_take_part(tasks, address, tmp_path):
    (tmp_path / "pids").mkdir()
    results = runner.run(tasks.meet, range(4), tmp_path / "out", {"folder": str(tmp_path / "pids")}, scheduler=address)
    assert len(set(results.values.values()) - {os.getpid()}) == 2


def test_results_and_failures_do_not_depend_on_the_workers(tasks, address, tmp_path):
    keys = [5, 0, 3, 4, 1]
    two = runner.run(tasks.draw, keys, tmp_path / "two", {"scale": 2}, scheduler=address)
    assert two == runner.run(tasks.draw, keys, tmp_path / "one", {"scale": 2}, workers=1)
    expected = [(key, {"draws": list(2 * np.random.default_rng(key).random(2))}) for key in (5, 0, 1)]
    assert list(two.values.items()) == expected
    assert two.failures[3] == "ArithmeticError: no such patient"
    assert "cannot be stored" in two.failures[4]


def test_a_killed_study_keeps_what_it_finished_and_resumes(tasks, address, tmp_path):
    folder, settings = tmp_path / "out", {"gate": str(tmp_path / "gate")}
    script = (
        "import pathlib, runner_tasks; from analysis import runner; "
        f"runner.run(runner_tasks.gated, range(6), pathlib.Path({str(folder)!r}), {settings!r}, workers=1)"
    )
    path = os.pathsep.join([str(ROOT), str(Path(tasks.__file__).parent)])
    with subprocess.Popen([sys.executable, "-c", script], env={**os.environ, "PYTHONPATH": path}) as study:
        for _ in range(1200):
            if study.poll() is None and not (folder / "2.json").exists():
                time.sleep(0.05)
        study.kill()
    before = {int(each.stem): json.loads(each.read_text())["value"] for each in folder.iterdir()}
    assert sorted(before) == [0, 1, 2]

    (tmp_path / "gate").touch()
    (folder / ".half-written.json").write_text('{"form')
    values = runner.run(tasks.gated, range(6), folder, settings, scheduler=address).values
    assert [square for square, _ in values.values()] == [0, 1, 4, 9, 16, 25]
    assert {key: values[key] for key in before} == before  # the same process ids: not run again


def test_other_results_are_never_mixed_in(tasks, address, tmp_path):
    runner.run(tasks.draw, [0], tmp_path, {"scale": 2}, scheduler=address)
    stored = (tmp_path / "0.json").read_text()
    with pytest.raises(DataError, match=r"settings \{'scale': 2\}, not \{'scale': 3\}"):
        runner.run(tasks.draw, [1], tmp_path, {"scale": 3})
    with pytest.raises(DataError, match="function draw, not meet"):
        runner.run(tasks.meet, [1], tmp_path, {"scale": 2})
    assert [each.read_text() for each in tmp_path.iterdir()] == [stored]

    for text, cause in [(stored.replace('"format": 1', '"format": 2'), "format 2, not 1"), (stored[:20], "damaged")]:
        (tmp_path / "0.json").write_text(text)
        with pytest.raises(DataError, match=cause):
            runner.run(tasks.draw, [0], tmp_path, {"scale": 2})


def test_bad_arguments_are_named(tasks, tmp_path):
    with pytest.raises(DataError, match="cannot name a file"):
        runner.run(tasks.draw, ["a/b"], tmp_path)
    with pytest.raises(DataError, match="at least 1"):
        runner.run(tasks.draw, [0], tmp_path, workers=0)
    (tmp_path / "file").touch()
    with pytest.raises(DataError, match="Cannot make"):
        runner.run(tasks.draw, [0], tmp_path / "file")


def test_a_file_can_be_written_on_a_worker_and_beside_a_client(address):
    import xarray as xr
    from distributed import Client

    data = xr.Dataset({"a": ("n", np.arange(3.0))})
    with Client(address) as client:
        for content in (client.submit(netcdf_bytes, data).result(), netcdf_bytes(data)):
            assert xr.load_dataset(io.BytesIO(content), engine="h5netcdf").equals(data)
