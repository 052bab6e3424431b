from dataclasses import replace

import numpy as np
import pytest

from hil.benches.simulated import SimulatedBench
from hil.plant.houses import Plant
from hil.plant.stock import draw_stock
from hil.studies.stock import MEASURES, study
from hil.synthetic_day import synthetic_day

DAY, STOCK = synthetic_day(), draw_stock(2000)


def test_the_stock_is_as_hard_as_it_was_when_it_was_fixed():
    """A change here would flatter, or at least move, every published figure."""
    assert np.percentile(STOCK.size_ratio, [3, 50, 99]) == pytest.approx([0.8, 1.5, 3], abs=0.06)
    assert np.percentile(STOCK.tolerance_c, [0, 100]) == pytest.approx([0.5, 3], abs=0.01)
    for seed, common in (0, 0.9), (1, 1.1):
        ratio = draw_stock(2000, seed).nameplate_ratio
        assert (ratio.mean(), ratio.std() / common) == pytest.approx((common, 0.15), abs=0.01)
    shares = STOCK.opted_out.mean(), (STOCK.away_c > 0).mean(), (STOCK.night_c != 0).mean()
    assert shares == pytest.approx((0.07, 0.35, 0.25), abs=0.02)
    assert draw_stock(5).thermal_kw.tolist() == STOCK.thermal_kw[:5].tolist()


def heavy_home(**changes):
    """So heavy and so tight that only its unit moves it: by 1 °C an hour at its rating."""
    ideal = {"capacitance_kwh_per_c": 10, "thermal_kw": 10, "cop": 2.5, "resistance_c_per_kw": 1e9}
    ideal |= dict.fromkeys(("mass_kw_per_c", "internal_kw", "solar_m2"), 1e-9)
    columns = {name: np.array([float(value)]) for name, value in (ideal | changes).items()}
    return Plant(replace(draw_stock(1), **columns), 2, 0)


def test_a_unit_gives_less_and_draws_more_in_the_heat_and_loses_its_lag_at_each_start():
    plant = heavy_home(output_per_c=-0.01, power_per_c=0.02, start_lag_s=60, start_c=24)
    powers_kw = [plant.step(np.ones(1, np.int64), 40, 0) for _ in range(300)]
    assert powers_kw == pytest.approx([4 * 1.1] * 300)
    assert 24 - plant.houses["air_c"][0] == pytest.approx(0.95 * (600 - 60) / 3600, rel=0.003)


def test_a_sensor_trails_a_steady_fall_by_its_lag():
    plant = heavy_home(thermal_kw=100, start_lag_s=0.001, sensor_lag_s=90)
    for _ in range(600):
        plant.step(np.ones(1, np.int64), 35, 0)
    read_c = np.mean([plant.read_sensors()[0] for _ in range(500)])
    assert read_c - plant.houses["air_c"][0] == pytest.approx(10 * 90 / 3600, abs=0.01)


def test_occupants_keep_their_schedules_and_override_more_as_the_room_gets_warmer():
    overrides, offline = [], []
    for warmer_c in 0, 1.5, 3:
        plant = Plant(STOCK, 10, 0)
        plant.zone = DAY.zone
        for time_s in range(DAY.start_s, DAY.start_s + 13 * 3600, 300):
            plant.live(time_s)
            plant.houses["air_c"] = STOCK.setpoint_c + warmer_c
            offline.append(1 - plant.occupants.connected.mean())
        at_home = (STOCK.away_c == 0) & (STOCK.night_c == 0)
        overrides.append(plant.houses["overrides"][at_home].mean())
        away = (STOCK.away_c > 0) & (plant.occupants.override_s == 0)
        assert plant.houses["setpoint_c"][away] == pytest.approx(
            (STOCK.setpoint_c + STOCK.away_c)[away]
        )
    assert overrides[0] < 0.03 < 0.15 < overrides[1] < overrides[2] / 2
    assert np.mean(offline[36:156]) == pytest.approx(0.03, abs=0.005)
    assert plant.houses["gains_ratio"][at_home].std() == pytest.approx(0.52, abs=0.06)


def test_a_run_does_not_depend_on_how_it_is_cut_into_rounds():
    weather = DAY.weather.table(np.arange(DAY.start_s, DAY.start_s + 10 * 3600, 10))
    whole, cut = (SimulatedBench(draw_stock(50), "track", 10, 0) for _ in range(2))
    pieces = [
        cut.run(DAY.start_s + 10 * at, weather[at : at + 7], None)[0] for at in range(0, 3600, 7)
    ]
    assert whole.run(DAY.start_s, weather, None)[0].tolist() == np.concatenate(pieces).tolist()


@pytest.mark.parametrize("name", "abcd")
def test_real_gridlabd_houses_cycle_and_drift_within_the_stocks_range(data, name, afternoon):
    rows = np.genfromtxt(data / f"homes/gridlabd_house_{name}.csv", delimiter=",", names=True)
    hot = np.flatnonzero((rows["outdoor_c"] > 28)[:-6])
    change = np.diff(rows["cooling"], prepend=0)
    stops = hot[change[hot] < 0]
    rise_c = np.median(rows["true_air_c"][stops + 5] - rows["true_air_c"][stops])
    starts_per_hour = 60 * np.mean(change[hot] > 0)
    print(f"house {name}: {starts_per_hour:.1f} starts an hour, {rise_c:.2f} °C in five minutes")
    assert afternoon["starts_per_hour"].min() < starts_per_hour < afternoon["starts_per_hour"].max()
    assert afternoon["rise_c"].min() < rise_c < afternoon["rise_c"].max()


@pytest.fixture(scope="module")
def afternoon():
    bench = SimulatedBench(STOCK, "track", 10, 0)
    weather = DAY.weather.table(np.arange(DAY.start_s, DAY.start_s + 16 * 3600, 10))
    bench.plant.zone = DAY.zone
    bench.run(DAY.start_s, weather[:3600], None)
    bench.plant.clear_log()
    bench.run(DAY.start_s + 36_000, weather[3600:], None)
    return {
        "starts_per_hour": bench.plant.houses["starts"] / 6,
        "rise_c": bench.thermostats["rest_move_c"],
    }


@pytest.mark.long
def test_ochres_houses_cycle_and_drift_within_the_stocks_range(ochre):
    found = study(DAY, quick=True).figures
    for measure in MEASURES:
        low, _, high = found["Stock"][measure]
        assert low < found["OCHRE"][measure][1] < high
