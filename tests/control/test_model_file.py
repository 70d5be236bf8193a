import pandas as pd
import pytest

import odeplan as od

SYSTEM = 'import odeplan as od\nsystem = od.System(lambda t, x, u, p: {"x": u.u}, states=["x"], inputs=["u"], step=1)\n'
FUNCTIONS = "def model(record):\n    return 1 / 0\ndef problem(record):\n    return None\n"


def load(tmp_path, text):
    (tmp_path / "mine.py").write_text(text)
    return od.ModelFile.load(tmp_path / "mine.py")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SYSTEM, "no `model`"),
        ("system = model = problem = 1", "must be od.System"),
        ("\nimport absent_package", "line 2: ModuleNotFoundError"),
        ("def (", "SyntaxError"),
    ],
)
def test_a_wrong_file_is_explained(tmp_path, text, message):
    with pytest.raises(od.ModelError, match=message):
        load(tmp_path, text)


def test_wrong_functions_are_explained(tmp_path):
    file = load(tmp_path, SYSTEM + FUNCTIONS)
    with pytest.raises(od.ModelError, match="line 4: ZeroDivisionError"):
        file.model(None)
    with pytest.raises(od.ModelError, match=r"problem\(\) returned NoneType"):
        file.problem(None)


def test_now_is_the_last_measurement_even_where_inputs_fill_more_rows(tmp_path):
    table = pd.DataFrame({"time": [0, 1, 2, 3], "u": [1, 2, 3, 4], "y": [None, 5, 6, None]})
    record = load(tmp_path, SYSTEM + FUNCTIONS + "window = 1.5").prepare(od.read_record(table))
    assert (record.start, record.now) == (0.5, 2)
