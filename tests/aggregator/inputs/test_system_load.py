"""The grid's load, from files as they are published and as people save them."""

from datetime import datetime

import pytest

from aggregator.errors import InputError
from aggregator.inputs.system_load import read_system_load
from aggregator.inputs.tables.choices import Choices
from tests.outside import TEXAS


def by_time(readings):
    times = (
        datetime.fromtimestamp(at_s, TEXAS).isoformat("T", "minutes") for at_s in readings.time_s
    )
    return dict(zip(times, readings.values.tolist(), strict=True))


def read(tmp_path, text, node=None):
    (path := tmp_path / "load.csv").write_text(text.replace("|", "\n"))
    found = read_system_load(path, Choices((notes := []).append, node, TEXAS))
    return by_time(found.load_mw), by_time(found.forecast_mw), " ".join(notes)


@pytest.mark.parametrize(
    ("name", "time", "load_mw", "forecast_mw", "hours"),
    [
        ("eia930_ERCO_summers_2015-2018.csv", "2018-07-19T16:00", 73264, 73518, 24 * (458 - 6)),
        (
            "eia930_ERCO_summers_2023-2024_no_forecast.csv",
            "2024-08-20T17:00",
            85544,
            None,
            24 * 244,
        ),
        ("ercot_Native_Load_2024.xlsx", "2024-08-20T17:00", 85198.85, None, 24 * 366),
    ],
)
def test_published_files(data, name, time, load_mw, forecast_mw, hours):
    found = read_system_load(data / "load" / name, Choices(print, zone=TEXAS))
    assert by_time(found.load_mw)[f"{time}-05:00"] == pytest.approx(load_mw, abs=0.01)
    assert by_time(found.forecast_mw).get(f"{time}-05:00") == forecast_mw
    assert len(found.load_mw.values) == hours


@pytest.mark.parametrize(
    "text",
    [
        "time,load_mw,forecast_mw|2024-07-01T16:00,80000,81000|2024-07-01T17:00,,79000",
        "time,load_mw,forecast_mw|2024-07-01T16:00,80000.000000,81000.000000|2024-07-01T17:00,,79000",
        "Time;Forecast (GW);Load (GW)|2024-07-01 16:00;81,0;80,0|2024-07-01 17:00;79,0;0",
        "date_time,demand (MW),forecast demand (MW)|2024-07-01 22:00:00,80000,81000|"
        "2024-07-01 23:00:00,MISSING,79000",
        "Balancing Authority,Local Time at End of Hour,UTC Time at End of Hour,"
        "Demand Forecast (MW),Demand (MW),Demand (MW) (Adjusted)|"
        'ERCO,07/01/2024 5:00:00 PM,07/01/2024 10:00:00 PM,"81,000","80,000","1,000"|'
        'ERCO,07/01/2024 6:00:00 PM,07/01/2024 11:00:00 PM,"79,000",,|'
        'PJM,07/01/2024 6:00:00 PM,07/01/2024 10:00:00 PM,"120,000","121,000",',
        "time,load_mw,forecast_mw|2024-07-01T16:00,79000,81000|2024-07-01T16:30,81000,81000|"
        "2024-07-01T17:00,90000,79000|2024-07-01T17:30,,79000",
    ],
)
def test_each_spelling_gives_the_same_whole_hours(tmp_path, text):
    load, forecast, _ = read(tmp_path, text, "ERCO" if "ERCO" in text else None)
    assert load == {"2024-07-01T16:00-05:00": 80000}
    assert forecast == {"2024-07-01T16:00-05:00": 81000, "2024-07-01T17:00-05:00": 79000}


def test_ercots_repeated_hour_is_the_later_one(tmp_path):
    rows = (
        f"11/03/2024 {hour},1,{mw}"
        for mw, hour in enumerate(("01:00", "02:00", "02:00 DST", "03:00"), 50)
    )
    load = read(tmp_path, "|".join(["Hour Ending,COAST,ERCOT", *rows]))[0]
    assert [time[11:] for time in load] == [
        "00:00-05:00",
        "01:00-05:00",
        "01:00-06:00",
        "02:00-06:00",
    ]
    assert list(load.values()) == [50, 51, 52, 53]


def test_a_spike_that_would_be_the_months_record_is_left_out_with_a_note(tmp_path):
    rows = (f"2024-07-01T{hour}:00,{mw}" for hour, mw in enumerate((700, 720, 7300, 740), 12))
    load, _, notes = read(tmp_path, "|".join(["time,load_mw", *rows]))
    assert (list(load.values()), "2024-07-01T14:00" in notes) == ([700, 720, 740], True)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,price|2024-07-01T16:00,30", "no load column"),
        ("time,load_mw|2024-07-01T16:00,-800", "line 2"),
        ("time,load_mw|2024-07-01,800|2024-07-02,810", "over an hour apart"),
        ("time,load_mw,forecast_mw|2024-07-01T16:00,51000,51.0", "0.001 times its load"),
        ("time,load_mw|2024-07-01T16:15,800", "no whole hour"),
        ("time,load_mw|2024-07-01T16:00,", "no whole hour"),
    ],
)
def test_a_file_that_is_no_hourly_load_is_refused(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, text)


def test_a_node_names_one_of_ercots_zones(tmp_path):
    text = "Hour Ending,COAST,ERCOT|07/01/2024 24:00,16678.123456,62762.123456"
    assert list(read(tmp_path, text, "COAST")[0].values()) == [16678.123456]
    with pytest.raises(InputError, match="NOSUCH"):
        read(tmp_path, text, "NOSUCH")
