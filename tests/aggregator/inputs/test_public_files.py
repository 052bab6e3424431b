"""The right values that the public data's SOURCES.md lists."""

from datetime import date, datetime

import pytest

from aggregator.errors import InputError
from aggregator.inputs.conditions import load_conditions
from aggregator.inputs.power_record import read_power
from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.traces import read_trace

HOUSTON = "--node HB_HOUSTON"


@pytest.mark.parametrize(
    ("name", "flags", "right"),
    [
        ("ercot_dam_2015-08.csv", HOUSTON, {"2015-08-10T16:00:00-05:00": 2239.95}),
        ("ercot_DAMLZHBSPP_2015.zip", HOUSTON, {"2015-08-10T16:00:00-05:00": 2239.95}),
        (
            "ercot_dam_2015_dst_days.csv",
            HOUSTON,
            {"2015-11-01T01:00:00-05:00": 15.55, "2015-11-01T01:00:00-06:00": 15.34},
        ),
        ("ercot_dam_api_HB_HOUSTON_2024-01_2025-02.csv", "", {"2024-11-03T01:00:00-06:00": 14.11}),
        ("ercot_rtm15_hubs_2024-08.csv", HOUSTON, {"2024-08-01T00:15:00-05:00": 15.57}),
        ("pjm_da_hrl_lmps_2025_cut.csv", "", {"2025-06-24T18:00:00-04:00": 457.856476}),
        (
            "caiso_PRC_LMP_DAM_20200101_cut.csv",
            "--node TH_NP15_GEN-APND",
            {"2020-01-01T17:00:00-08:00": 38.1942},
        ),
        ("nyiso_20240413damlbmp_zone.csv", "--node N.Y.C.", {"2024-04-13T00:00:00-04:00": 21.42}),
        (
            "entsoe_dayahead_PL_2022.csv",
            "",
            {"2022-10-30T02:00:00+02:00": 99.96, "2022-10-30T02:00:00+01:00": 97.23},
        ),
        ("nordpool_elspot_2019_comma_cut.csv", "--node DK1", {"2019-07-01T00:00:00+02:00": 27.49}),
    ],
)
def test_prices_read_to_their_right_values(data, show, name, flags, right):
    shown = show(data / "prices" / name, "prices", flags)
    assert {time: shown[time] for time in right} == right


@pytest.mark.parametrize(
    ("name", "flags", "time", "right_c"),
    [
        ("houston_2015_summer.csv", "", "2015-08-11T15:53-06:00", 39.44),
        ("houston_open-meteo_2023summer_2024-2025feb.csv", "", "2024-08-20T21:00Z", 36.4),
        ("nsrdb_psm3_2017-07_cut.csv", "", "2017-07-01T00:00-07:00", 12.1),
        (
            "noaa_lcd_v1_atlanta_2020-01_cut.csv",
            "--timezone America/New_York",
            "2020-01-01T00:52-05:00",
            4.44,
        ),
        (
            "noaa_lcd_v2_lincoln_2023-01_cut.csv",
            "--timezone America/Chicago",
            "2023-01-01T00:00-06:00",
            -2.2,
        ),
    ],
)
def test_weather_reads_to_its_right_values(data, show, name, flags, time, right_c):
    shown = show(data / "weather" / name, "weather", flags)
    assert shown.at(time) == pytest.approx(right_c, abs=0.005)


@pytest.mark.parametrize(
    ("name", "kind", "flags", "time", "right"),
    [
        ("feeds/BE_60M.xml", "prices", "", "2024-10-07T22:00Z", 64.98),
        ("feeds/nordpool_api.json", "prices", "--node FI", "2025-05-06T22:00Z", 22.34),
        ("feeds/openmeteo.json", "weather", "", "2025-02-24T00:00+01:00", -15.4),
        ("load/ercot_Native_Load_2024.xlsx", "load", "", "2024-08-20T17:00-05:00", 85198.85),
    ],
)
def test_replies_and_loads_read_to_their_right_values(data, show, name, kind, flags, time, right):
    shown = show(data / name, kind, flags)
    assert shown.at(time) == pytest.approx(right, abs=0.005)
    assert kind != "load" or len(shown) == 8784


@pytest.mark.parametrize(
    ("name", "time", "outdoor_f", "indoor_f"),
    [
        ("ecobee_austin_downstairs_2018-07.csv", "2018-07-23T16:00Z", 109.4, 78.4),
        ("ecobee_austin_upstairs_2018-07.csv", "2018-07-23T16:00Z", 109.4, 83.5),
        ("ecobee_testbed_2023-06-09_07-10.csv", "2023-07-05T16:00Z", 89.5, 78.5),
        ("rhced_thermostat_2016-06-14_07-11.csv", "2016-07-05T16:30Z", 32 + 1.8 * 31.28, None),
    ],
)
def test_traces_read_to_their_right_values(data, name, time, outdoor_f, indoor_f):
    trace = read_trace(data / "homes" / name, Choices(print))
    row = trace.time_s.tolist().index(datetime.fromisoformat(time).timestamp())
    assert 32 + 1.8 * trace.outdoor_c[row] == pytest.approx(outdoor_f, abs=0.01)
    assert not indoor_f or 32 + 1.8 * trace.indoor_c[row] == pytest.approx(indoor_f)


@pytest.mark.parametrize(("column", "right_kw"), [("hvac", 1.495), ("net", 5.9493)])
def test_a_homes_power_reads_to_its_right_value(data, column, right_kw):
    found = read_power(data / "homes/rhced_meter_2016-06-14_07-11.csv", Choices(print), column)
    at_s = datetime.fromisoformat("2016-07-05T16:30Z").timestamp()
    assert found.values[found.time_s == at_s] == pytest.approx([right_kw], abs=1e-4)


def test_weather_as_its_user_saved_it_needs_a_zone_and_a_unit(data, show):
    path = data / "weather" / "houston_hobby_temp_2015_summers2016-17.csv"
    with pytest.raises(InputError, match=r"--timezone.*--unit"):
        show(path, "weather")
    assert len(show(path, "weather", "--timezone UTC-6 --unit F --day 2016-07-04")) == 24


@pytest.mark.parametrize("pattern", ["*.epw", "*.tmy2", "*.tmy3"])
def test_a_typical_year_has_every_hour_once(data, show, pattern):
    shown = show(next((data / "weather").glob(pattern)), "weather")
    assert len(shown) == 8760
    assert "gap" not in shown.notes


@pytest.mark.parametrize(
    ("name", "flags", "rows"),
    [
        ("pjm_regd_2020-07-16.csv", "", 43_200),
        ("pjm_regd_2020-07-17.csv", "", 43_200),
        ("pjm_regd_test_40min.csv", "", 40 * 30 + 1),
        ("pjm_rega_2017-08-01_02_1600-2400.csv", "--day 2017-08-02", 8 * 1800 + 1),
    ],
)
def test_signals_have_a_row_every_two_seconds(data, show, name, flags, rows):
    assert len(show(data / "regulation" / name, "signal", flags)) == rows


def test_august_loads_with_a_note_for_the_missing_hour(data, notes):
    conditions = load_conditions(
        data / "prices" / "ercot_dam_2015-08.csv",
        data / "weather" / "houston_2015_summer.csv",
        date(2015, 8, 1),
        31,
        node="HB_HOUSTON",
        note=notes.append,
    )
    assert conditions.price_per_mwh.at(conditions.start_s + (9 * 24 + 16.5) * 3600) == 2239.95
    assert len(notes) == 1
    assert "2015-08-11" in notes[0]
