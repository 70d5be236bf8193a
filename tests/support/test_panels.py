import pandas as pd
import pytest
from matplotlib import dates
from matplotlib.figure import Figure

import odeplan as od
from odeplan.records.own_units import OwnUnits
from odeplan.support.panels import ClockFormatter, panels


@pytest.mark.parametrize(
    ("ticks", "labels"),
    [
        (
            ["2023-12-31 18:00", "2023-12-31 21:00", "2024-01-01 00:00"],
            ["18:00\n31 Dec 2023", "21:00", "00:00\n1 Jan 2024"],
        ),
        (["2024-03-04 23:30", "2024-03-05 00:00"], ["23:30\n4 Mar 2024", "00:00\n5 Mar"]),
        (["2024-03-04 00:00", "2024-03-06 00:00"], ["4 Mar\n2024", "6 Mar"]),
        (["2024-03-04 09:00:00", "2024-03-04 09:00:30"], ["09:00:00\n4 Mar 2024", "09:00:30"]),
    ],
)
def test_ticks_show_the_time_and_each_new_date(ticks, labels):
    assert ClockFormatter("UTC").format_ticks(dates.date2num(pd.to_datetime(ticks))) == labels


def test_the_axis_shows_the_records_own_zone_across_a_change_of_the_clocks():
    table = pd.DataFrame({"time": ["2024-03-30 23:10", "2024-03-31 05:10"], "y": [1, 2]})
    record = od.read_record(table, timezone="Europe/Berlin")
    (axes,) = panels(Figure(), [1], [record.start, record.now], OwnUnits(record))
    labels = [each.get_text() for each in axes.get_xticklabels()]
    assert list(dict.fromkeys(labels)) == ["00:00\n31 Mar 2024", "01:00", "03:00", "04:00", "05:00"]
