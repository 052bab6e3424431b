import pickle
from datetime import date, datetime
from zoneinfo import ZoneInfo

import click
import numpy as np
import pytest
from click.testing import CliRunner

from aggregator.cli.inputs import input_options
from aggregator.errors import InputError
from aggregator.inputs.conditions import load_conditions, load_forecast
from aggregator.inputs.weather import clear_sky

CHICAGO = ZoneInfo("America/Chicago")
HOUR_S = 3600
DAY = date(2024, 7, 15)
MIDNIGHT_S = datetime(2024, 7, 15, tzinfo=CHICAGO).timestamp()


def table(heading, hours, midnight_s=MIDNIGHT_S, spell=datetime.isoformat, zone=CHICAGO):
    """Rows at these hours from midnight. The value is a quarter of the hour."""
    times = (datetime.fromtimestamp(round(midnight_s + h * HOUR_S), zone) for h in hours)
    heading += " ($/MWh)" * (heading == "price")
    return [f"time,{heading}", *(f"{spell(t)},{h / 4}" for t, h in zip(times, hours, strict=True))]


def without_offset(time):
    return f"{time:%Y-%m-%d %H:%M}"


@pytest.fixture
def load(write, notes):
    def load(prices=None, weather=None, day=DAY, days=1, **options):
        prices = write(prices or table("price", range(24)), "prices.csv")
        weather = write(weather or table("temperature_c", range(-48, 25)), "weather.csv")
        return load_conditions(prices, weather, day, days, note=notes.append, **options)

    return load


@pytest.mark.parametrize("minutes", [5, 15, 30, 60])
@pytest.mark.parametrize(("day", "length_h"), [("03-10", 23), ("07-15", 24), ("11-03", 25)])
@pytest.mark.parametrize("offsets", [True, False], ids=["offsets", "named zone"])
def test_each_price_holds_for_its_interval_of_the_local_day(
    load, notes, minutes, day, length_h, offsets
):
    start = datetime.fromisoformat(f"2024-{day}").replace(tzinfo=CHICAGO)
    start_s = start.timestamp()
    hours = np.arange(length_h * 60 // minutes) * minutes / 60
    conditions = load(
        table("price", hours, start_s, datetime.isoformat if offsets else without_offset),
        table("temperature_c", range(-48, 26), start_s, zone=ZoneInfo("UTC")),
        start.date(),
        timezone=None if offsets else "America/Chicago",
    )
    assert (conditions.start_s, conditions.end_s) == (start_s, start_s + length_h * HOUR_S)
    last_s = start_s + hours * HOUR_S + minutes * 60 - 1
    assert conditions.price_per_mwh.at(last_s) == pytest.approx(hours / 4)
    copy = pickle.loads(pickle.dumps(conditions))
    for at_s in last_s:
        assert copy.local(at_s).isoformat() == datetime.fromtimestamp(at_s, CHICAGO).isoformat()
    assert not notes


def test_a_market_may_go_from_hours_to_quarters(load, notes):
    prices = table("price", [*range(24), *np.arange(24, 48, 0.25)])
    conditions = load(prices, table("temperature_c", range(-48, 49)), days=2)
    assert conditions.price_per_mwh.at(MIDNIGHT_S + 24.3 * HOUR_S) == 24.25 / 4
    assert not notes


def test_a_short_gap_in_prices_holds_the_price_before_with_a_note(load, notes):
    conditions = load(table("price", [*range(10), *range(12, 24)]))
    assert conditions.price_per_mwh.at(MIDNIGHT_S + 11.5 * HOUR_S) == 9 / 4
    assert "2 h from 2024-07-15T10:00-05:00" in notes[0]


def test_a_short_gap_in_weather_is_bridged_with_a_note(load, notes):
    conditions = load(weather=table("temperature_c", [*range(-48, 10), *range(13, 25)]))
    assert conditions.weather.outdoor_c.at(MIDNIGHT_S + 11 * HOUR_S) == pytest.approx(11 / 4)
    assert "3 h from 2024-07-15T10:00-05:00" in notes[0]


@pytest.mark.parametrize("name", ["prices", "weather"])
@pytest.mark.parametrize(
    "hours",
    [[*range(10), *range(14, 25)], range(5, 25), range(19), range(48, 72), [-30, -29, 60, 61]],
    ids=["long gap", "starts late", "ends early", "another day", "days either side"],
)
def test_a_day_that_is_not_covered_is_refused(load, name, hours):
    with pytest.raises(InputError, match=rf"{name}\.csv.*--day"):
        load(**{name: table("price" if name == "prices" else "temperature_c", hours)})


def test_the_last_quarter_hour_is_not_taken_for_a_whole_one(load):
    with pytest.raises(InputError, match="do not cover"):
        load(table("price", np.arange(0, 23.25, 0.25)))


def test_gaps_on_other_days_do_not_matter(load, notes):
    load(table("price", [-99, *range(24), 99]), table("temperature_c", [-200, *range(-48, 24), 99]))
    assert not notes


@pytest.mark.parametrize("minute", [0, 53])
def test_one_day_of_weather_is_repeated_for_the_warm_up(load, notes, minute):
    outdoor = load(weather=table("temperature_c", np.arange(24) + minute / 60)).weather.outdoor_c
    day_s = MIDNIGHT_S + np.arange(0, 86_400, 600)
    for days_before in (1, 2):
        assert outdoor.at(day_s - days_before * 86_400) == pytest.approx(outdoor.at(day_s))
    assert np.all(np.diff(outdoor.time_s) > 0)
    assert len(notes) == 1
    assert "warm-up" in notes[0]


def test_the_warm_up_uses_the_days_that_the_file_has(load):
    outdoor = load(weather=table("temperature_c", range(-24, 25))).weather.outdoor_c
    assert outdoor.at(MIDNIGHT_S + np.array([-12, -36]) * HOUR_S).tolist() == [-3, 3]


def test_weather_in_standard_time_does_not_move_the_markets_day(load):
    weather = table("temp_c", range(-48, 25), spell=without_offset, zone=ZoneInfo("Etc/GMT+6"))
    with pytest.raises(InputError, match="--timezone"):
        load(weather=weather)
    header = "deliveryDate,hourEnding,settlementPoint,settlementPointPrice"
    ercot = [header, *(f"2024-07-15,{hour},HUB,1" for hour in range(1, 25))]
    by_shared_flag = load(ercot, weather, timezone="UTC-6")
    assert (by_shared_flag.label, by_shared_flag.currency) == ("ERCOT HUB", "$")
    for conditions in (by_shared_flag, load(weather=weather, weather_timezone="UTC-6")):
        assert conditions.start_s == MIDNIGHT_S
        assert conditions.weather.outdoor_c.at(MIDNIGHT_S + 12 * HOUR_S) == 3


def test_prices_in_utc_take_the_markets_day_from_the_flag(load):
    prices = table("price", range(24), zone=ZoneInfo("UTC"))
    assert load(prices, timezone="America/Chicago").start_s == MIDNIGHT_S


def test_weather_without_sun_gets_clear_days(load):
    sun = load().weather.solar_w_m2
    assert sun.at(MIDNIGHT_S + np.array([-35, -11, 3, 13]) * HOUR_S).tolist() == [900, 900, 0, 900]


def test_a_clear_day_has_the_energy_of_half_a_sine():
    sun = clear_sky(MIDNIGHT_S, MIDNIGHT_S + 86_400, CHICAGO)
    energy_wh = np.trapezoid(sun.values, sun.time_s / HOUR_S)
    assert energy_wh == pytest.approx(900 * 14 * 2 / np.pi, rel=1e-3)


def test_the_files_own_sun_is_used(load):
    header, *rows = table("temperature_c", range(24))
    weather = load(weather=[header + ",ghi", *(row + ",123" for row in rows)]).weather
    assert weather.solar_w_m2.at(MIDNIGHT_S + np.array([-40, 13]) * HOUR_S).tolist() == [123, 123]


def test_a_forecast_must_cover_the_run(load, write):
    conditions = load()
    forecast = load_forecast(write(table("temperature_f", range(25))), conditions, note=print)
    assert forecast.outdoor_c.at(MIDNIGHT_S + 20 * HOUR_S) == pytest.approx(-15)
    with pytest.raises(InputError, match="do not cover"):
        load_forecast(write(table("temperature_f", range(12))), conditions, note=print)


def test_the_optional_inputs_come_all_together_or_not_at_all(write):
    @click.command()
    @input_options(required=False)
    @click.option("--days", default=1)
    def command(inputs, days):
        click.echo(inputs.given and inputs.conditions(days).start_s)

    prices = ["--prices", str(write(table("price", range(24)), "prices.csv"))]
    rest = ["--weather", str(write(table("temperature_c", range(24)))), "--day", "2024-07-15"]
    assert CliRunner().invoke(command, []).stdout == "False\n"
    assert CliRunner().invoke(command, prices + rest).stdout == f"{MIDNIGHT_S:.0f}\n"
    partial = CliRunner().invoke(command, prices)
    assert partial.exit_code == 2
    assert "Give --weather and --day" in partial.stderr
