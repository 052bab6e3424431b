from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from aggregator.errors import InputError
from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.traces import read_trace

HEADER = "time,indoor_c,outdoor_c,cooling\n"
ROW = "2024-07-01T00:00-05:00,24,30,1\n"
ECOBEE = """#,Thermostat,name,Synthetic

Date,Time,Cool Set Temp (F),Current Temp (F),Outdoor Temp (F),Cool Stage 1 (sec),Heat Stage 1 (sec)
7/2/2024,23:50:00,70,77,86,300,0,
7/2/2024,23:55:00,,,,,,
7/3/2024,0:00:00,70,68,50,0,75,
"""


@pytest.fixture
def read(tmp_path):
    def read(text, notes=None, **choices):
        path = tmp_path / "trace.csv"
        path.write_text(text)
        return read_trace(path, Choices(print if notes is None else notes.append, **choices))

    return read


def test_an_ecobee_export_is_read_in_celsius_and_shares_of_a_row(read):
    trace = read(ECOBEE, zone=ZoneInfo("America/Chicago"))
    assert trace.time_s[0] == datetime.fromisoformat("2024-07-02T23:50-05:00").timestamp()
    np.testing.assert_allclose(trace.indoor_c, [25, np.nan, 20])
    np.testing.assert_allclose(trace.outdoor_c, [30, 30, 10])
    assert trace.running.tolist() == [1, 0, -0.25]


def test_a_missing_zone_and_blank_rows_are_noted(read):
    notes = []
    read(ECOBEE, notes)
    assert "--timezone" in notes[0]
    assert "taken as off" in notes[1]


def test_the_true_columns_are_not_read(read):
    trace = read("true_air_c," + HEADER + "not a number," + ROW)
    assert trace.indoor_c.tolist() == [24]


def test_rows_are_sorted_and_exact_repeats_dropped(read):
    trace = read(HEADER + "2024-07-01T00:01-05:00,23,30,off\n" + ROW + ROW)
    assert trace.indoor_c.tolist() == [24, 23]
    assert trace.running.tolist() == [1, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,true_air_c,outdoor_c,cooling\n" + ROW, "line 1: there is no indoor column"),
        (HEADER + ROW.replace(",24,", ",75,"), "line 2: '75' under 'indoor_c' is outside"),
        (HEADER + ROW.replace(",1\n", ",300\n"), "line 2: .* Give 0 for off"),
        (HEADER + ROW.replace(",30,", ",,"), "no row has an outdoor temperature"),
        (HEADER + ROW + ROW.replace(",24,", ",25,"), "line 3: line 2 has the same time"),
        (HEADER + ROW + ROW.replace("2024", "2025"), "line 3: this is over 62 days"),
        (HEADER, "no data"),
    ],
)
def test_a_bad_trace_is_refused_with_its_line(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
