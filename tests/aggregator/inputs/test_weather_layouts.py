from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from aggregator.errors import InputError
from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.weather import read_weather

LCD = "STATION,DATE,REPORT_TYPE,DailyAverageDryBulbTemperature,HourlyDryBulbTemperature,REPORT_TYPE"
EPW = ["LOCATION,Nowhere,XX,USA,made up,0,30,-95,-6.0,9", "DATA PERIODS,1,1,Data,Sunday,1/1,12/31"]


def epw_row(year, month, day, hour, outdoor_c, sun=0):
    return f"{year},{month},{day},{hour},0,?,{outdoor_c},1,2,3,4,5,6,{sun},8,9"


# Each has 30 °C at 13:00 in UTC-6, and 800 W/m² if it has sun.
LAYOUTS = {
    "Open-Meteo": [
        "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation",
        "30,-95,9,-18000,America/Chicago,CDT",
        "",
        "time,dew_point_2m (°F),temperature_2m (°F),shortwave_radiation (W/m²)",
        "2024-07-04T14:00,70,86,800",
        "2024-07-04T15:00,NaN,NaN,NaN",
    ],
    "EPW": [*EPW, epw_row(1988, 7, 4, 13, 30, 800), epw_row(1988, 7, 4, 14, 99.9, 9999)],
    "TMY2": [
        " 00000 NOWHERE                XX  -6 N 30  0 W  95  0     9",
        " 88070413" + "0" * 8 + "0800" + "0" * 46 + "0300A7",
    ],
    "TMY3": [
        '000000,"NOWHERE, MUCH",XX,-6.0,30,-95,9',
        "Date (MM/DD/YYYY),Time (HH:MM),GHI (W/m^2),Dry-bulb (C),Dry-bulb source",
        "07/04/1988,13:00,800,30,A",
    ],
    "NSRDB": [
        "Source,Time Zone,Local Time Zone,Temperature Units",
        "NSRDB,0,-6,c",
        "Year,Month,Day,Hour,Minute,Clearsky GHI,GHI,Temperature",
        "2024,7,4,19,0,900,800,30",
    ],
    "LCD 1": [
        LCD,
        "70000000000,2024-07-04T13:00:00,FM-15,,86,FM-15",
        "70000000000,2024-07-04T13:00:00,FM-12,,87,FM-12",
        "70000000000,2024-07-04T14:00:00,FM-15,,12s,FM-15",
        "70000000000,2024-07-04T23:59:00,SOD,80,,SOD",
    ],
    "LCD 2": [LCD, "USW00000000,2024-07-04T13:00:00,FM-15,,30,FM-15"],
    "plain": ["time,humidity,outdoor_c,solar_w_m2", "2024-07-04T13:00-06:00,50,30,800"],
    "unit in the cells": ["Date;Time;Temp", "4.7.2024;14:00;86 °F"],
    "zone in the heading": ["time_utc,TempF", "2024-07-04 19:00,86"],
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_degrees_celsius_at_the_right_moment(write, name):
    choices = Choices(print, zone=ZoneInfo("America/Chicago"))
    outdoor = read_weather(write(LAYOUTS[name]), choices, range(2024, 2025)).outdoor_c
    assert outdoor.time_s.tolist() == [datetime.fromisoformat("2024-07-04T19:00Z").timestamp()]
    assert outdoor.values.tolist() == [pytest.approx(30)]


@pytest.mark.parametrize(
    ("name", "time"),
    [*((name, "18:30") for name in ("Open-Meteo", "EPW", "TMY2", "TMY3")), ("NSRDB", "19:00")],
)
def test_the_sun_of_a_past_hour_is_placed_at_its_middle(write, name, time):
    sun = read_weather(write(LAYOUTS[name]), Choices(print), range(2024, 2025)).solar_w_m2
    assert sun.time_s.tolist() == [datetime.fromisoformat(f"2024-07-04T{time}Z").timestamp()]
    assert sun.values.tolist() == [800]


def test_a_typical_year_lends_28_february_to_a_leap_day(show):
    rows = [epw_row(1987, 2, 28, hour, hour) for hour in range(1, 25)]
    rows += [epw_row(1992, 3, 1, hour, -hour) for hour in range(1, 25)]
    assert show(EPW + rows, "weather", "--day 2024-02-29")["2024-02-29T05:00:00-06:00"] == 5
    march = show(EPW + rows, "weather", "--day 2023-03-01")
    assert list(march.values())[:3] == [24, -1, -2]


def test_a_missing_unit_is_asked_for(show):
    text = "time,temperature\n2024-07-04T00:00Z,50"
    with pytest.raises(InputError, match="--unit C or --unit F"):
        show(text, "weather")
    assert list(show(text, "weather", "--unit f").values()) == [10]


def test_the_files_own_unit_beats_the_flag_with_a_note(show):
    shown = show("time,temperature_c\n2024-07-04T00:00Z,50", "weather", "--unit F")
    assert list(shown.values()) == [50]
    assert "--unit is not used" in shown.notes


@pytest.mark.parametrize("value", ["95", "-120"])
def test_a_temperature_that_no_air_has_is_refused(show, value):
    with pytest.raises(InputError, match=r"line 2.*outside -90 to 60"):
        show(f"time,temperature_c\n2024-07-04T00:00Z,{value}", "weather")


def test_a_reading_in_the_skipped_hour_suggests_standard_time(show):
    with pytest.raises(InputError, match=r"line 2.*skipped.*--timezone UTC-06:00"):
        show("time,temp_c\n2024-03-10 02:00,5", "weather", "--timezone America/Chicago")


def test_an_unknown_zone_is_refused(show):
    with pytest.raises(InputError, match="'Houston' is not a time zone"):
        show(LAYOUTS["plain"], "weather", "--timezone Houston")
