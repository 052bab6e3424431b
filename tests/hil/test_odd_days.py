"""Days of 23 and 25 hours, and prices every 5 to 60 minutes, through `plan` and `simulate`."""

import csv
from dataclasses import replace

import numpy as np
import pytest

from aggregator.cli.plan import plan
from aggregator.errors import InputError
from aggregator.inputs.homes import read_homes
from aggregator.models.horizon import Horizon
from hil.benchmarks.highs import highs_cost
from hil.cli.simulate import simulate
from tests.synthetic_market import OUTDOOR_C, answer, invoke, midnight_s, stamp, write_market

SHORT, LONG = "2025-03-09", "2025-11-02"
HOURS = {SHORT: 23, LONG: 25}
HEADER = "setpoint_c,tolerance_c,start_c,resistance_c_per_kw,capacitance_kwh_per_c,thermal_kw,cop"
HOMES = 100
HOLDING_KW = (OUTDOOR_C - 20) / 2 / 2.5
"""What one of the homes draws to stay at its setpoint."""

every_day_and_interval = pytest.mark.parametrize(
    ("day", "minutes"), [(day, minutes) for day in HOURS for minutes in (5, 15, 30, 60)]
)


def homes_file(folder, count):
    """Homes that differ only in their capacitance, which keeps their cycles out of step."""
    rows = [f"20,0.5,20,2,{kwh_per_c:.4f},14,2.5" for kwh_per_c in np.linspace(8, 12, count)]
    (folder / "homes.csv").write_text("\n".join([HEADER, *rows]))
    return folder / "homes.csv"


def by_minute(day, prices, minutes):
    price = prices.repeat(minutes)
    time_s = midnight_s(day) + 60.0 * np.arange(len(price))
    return Horizon(time_s, 60, price, np.full(len(price), OUTDOOR_C), np.zeros(len(price)))


def columns(path):
    with path.open() as file:
        return {name: cells for name, *cells in zip(*csv.reader(file), strict=True)}


@every_day_and_interval
def test_the_ideal_plan_costs_what_highs_finds(tmp_path, day, minutes):
    inputs, prices = write_market(tmp_path, day, minutes)
    homes, horizon = homes_file(tmp_path, 2), by_minute(day, prices, minutes)
    found = answer(plan, *inputs, "--homes", homes, "--ideal", "--out", tmp_path / "plan.csv")
    written = columns(tmp_path / "plan.csv")
    assert len(written["time"]) == 60 * HOURS[day]
    assert written["time"] == [stamp(at_s) for at_s in horizon.time_s]
    assert found["cost"] == pytest.approx(highs_cost(read_homes(homes), horizon), rel=1e-7)
    assert found["cost"] == pytest.approx(horizon.cost(np.array(written["power_kw"], float)))


@every_day_and_interval
def test_the_followable_plan_spends_a_budget_over_the_whole_day(tmp_path, day, minutes):
    inputs, prices = write_market(tmp_path, day, minutes)
    horizon, budget_kwh = by_minute(day, prices, minutes), 2 * HOLDING_KW * HOURS[day]
    options = "--homes", homes_file(tmp_path, 2), "--energy-kwh", budget_kwh
    found = answer(plan, *inputs, *options, "--out", tmp_path / "plan.csv")
    power_kw = np.array(columns(tmp_path / "plan.csv")["power_kw"], float)
    assert power_kw.sum() / 60 == pytest.approx(budget_kwh)
    assert found["cost"] == pytest.approx(horizon.cost(power_kw))
    assert found["cost"] < budget_kwh * prices.mean() / 1000


@pytest.mark.parametrize(("day", "minutes"), [(SHORT, 5), (LONG, 15), (SHORT, 30), (LONG, 60)])
def test_a_simulated_day_has_every_hour_at_its_own_price(tmp_path, day, minutes):
    inputs, prices = write_market(tmp_path, day, minutes)
    homes = homes_file(tmp_path, HOMES)
    found = answer(simulate, "track", *inputs, "--homes", homes, "--round-s", 60, "--out", tmp_path)
    fleet, price = columns(tmp_path / "fleet.csv"), prices.repeat(6 * minutes)
    assert fleet["time"] == [stamp(midnight_s(day) + 10 * row) for row in range(360 * HOURS[day])]
    assert np.array(fleet["price"], float) == pytest.approx(price)
    for cost, column in ("cost", "power_kw"), ("baseline_cost", "baseline_kw"):
        assert found[cost] == pytest.approx(np.array(fleet[column], float) @ price / 360_000)
    # An hour too many or too few would be 4%.
    baseline_kwh = np.array(fleet["baseline_kw"], float).sum() / 360
    assert baseline_kwh == pytest.approx(HOMES * HOLDING_KW * HOURS[day], rel=0.015)
    # The warm-up leaves each room somewhere in its band: at best a heavy house starts cold.
    ends = replace(read_homes(homes).take(np.array([-1, 0])), start_c=np.array([19.5, 20.5]))
    horizon = by_minute(day, prices, minutes)
    best, worst = (highs_cost(ends.take(np.array([home])), horizon) for home in (0, 1))
    assert best < found["ideal_cost"] / HOMES < worst
    assert found["ideal_cost"] < found["cost"] < 0.9 * found["baseline_cost"]


def test_hours_are_counted_through_the_repeated_hour(tmp_path):
    inputs, _ = write_market(tmp_path, LONG)
    span = "--start", "00:30", "--hours", 2, "--round-s", 60
    answer(simulate, "track", *inputs, "--homes", HOMES, *span, "--out", tmp_path)
    times = columns(tmp_path / "fleet.csv")["time"]
    assert (times[0], times[-1]) == (f"{LONG}T00:30:00-05:00", f"{LONG}T01:29:50-06:00")


def test_a_start_that_the_clocks_skip_is_refused(tmp_path):
    inputs, _ = write_market(tmp_path, SHORT)
    with pytest.raises(InputError, match="skip 02:30"):
        invoke(simulate, "track", *inputs, "--homes", HOMES, "--start", "02:30", "--out", tmp_path)
