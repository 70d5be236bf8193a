import os
import subprocess
import sys

import platformdirs


def test_the_demo_prints_no_warning_on_the_first_run_of_a_day(tmp_path):
    """ArviZ 0.x warns on import unless its cache says that it has done so today."""
    cache = os.environ.get("ODEPLAN_CACHE") or platformdirs.user_cache_dir("odeplan")
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "ODEPLAN_CACHE": cache}
    # Besides the warnings that Python shows by default, all that odeplan's own calls cause.
    code = "import warnings; warnings.filterwarnings('default', module='odeplan'); import odeplan.__main__"
    command = [sys.executable, "-c", code, "demo", "--out", tmp_path / "out"]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert (result.returncode, result.stderr) == (0, "")
