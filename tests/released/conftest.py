import shutil
from pathlib import Path

import pytest


@pytest.fixture
def release(tmp_path, monkeypatch):
    """Work in a copy of the files that commit 6e7d220 wrote, through `write.py`."""
    folder = shutil.copytree(Path(__file__).with_name("6e7d220"), tmp_path / "release")
    monkeypatch.chdir(folder)
    return folder
