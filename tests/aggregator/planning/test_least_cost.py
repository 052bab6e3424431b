from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

from aggregator.errors import InputError
from aggregator.models.horizon import Horizon
from aggregator.models.populations import draw_homes
from aggregator.models.thermal import discretise
from aggregator.planning.followable import followable_plan
from aggregator.planning.least_cost import energy_range_kwh, least_cost
from aggregator.programs.pid import Pid
from hil.benches.simulated import SimulatedBench
from hil.benchmarks.highs import highs_cost
from hil.figures import means
from hil.synthetic_day import synthetic_day
from tests.cohorts import make_signal


def horizon_of(price, outdoor_c, step_s=60):
    price, outdoor_c = np.broadcast_arrays(np.array(price, float), np.array(outdoor_c, float))
    steps = np.arange(len(price), dtype=float)
    return Horizon(step_s * steps, step_s, price.copy(), outdoor_c.copy(), 0 * steps)


def one_home(**columns):
    usual = {"setpoint_c": 22, "tolerance_c": 1, "start_c": 22, "resistance_c_per_kw": 2}
    columns = usual | {"capacitance_kwh_per_c": 10} | columns
    return replace(
        draw_homes("first-order", 1), **{k: np.array([v], float) for k, v in columns.items()}
    )


@pytest.mark.parametrize("share", [None, 0.02, 0.5, 0.98])
@pytest.mark.parametrize("seed", range(12))
def test_the_cost_is_that_of_highs(seed, share):
    chance = np.random.default_rng(seed)
    homes = draw_homes("first-order", 4, seed)
    homes = replace(
        homes, capacitance_kwh_per_c=chance.uniform(0.5, 12, 4), cop=chance.uniform(2, 4, 4)
    )
    price = np.repeat(
        chance.choice([-30, 0, 20, 25, 40, 900], 12) * chance.choice([1, 1.1], 12), 20
    )
    horizon = horizon_of(price, 30 + 5 * np.sin(np.arange(240) / chance.uniform(20, 90)))
    budget = share and np.interp(share, (0, 1), energy_range_kwh(homes, horizon))
    power_kw = least_cost(homes, horizon, budget)
    assert horizon.cost(power_kw) == pytest.approx(highs_cost(homes, horizon, budget), rel=1e-6)
    assert budget is None or horizon.energy_kwh(power_kw) == pytest.approx(budget, rel=1e-9)


def test_the_feasible_range_is_exactly_where_highs_finds_a_plan():
    homes, horizon = draw_homes("first-order", 3), horizon_of(np.arange(120), 33)
    low, high = energy_range_kwh(homes, horizon)
    feasible = [
        highs_cost(homes, horizon, kwh) is not None
        for kwh in (low - 0.01, low + 0.01, high - 0.01, high + 0.01)
    ]
    assert feasible == [False, True, True, False]
    with pytest.raises(
        InputError, match=f"{np.ceil(low * 100) / 100:.2f} to {np.floor(high * 100) / 100:.2f} kWh"
    ):
        least_cost(homes, horizon, high + 0.01)


def test_a_fast_house_over_a_long_run_stays_exact():
    """Its decay over the run is 1e-347, less than a float can hold."""
    home = one_home(capacitance_kwh_per_c=0.05)
    horizon = horizon_of(np.tile(np.repeat([20, 90, -5, 40], 60), 20), 34)
    assert horizon.cost(least_cost(home, horizon)) == pytest.approx(
        highs_cost(home, horizon), rel=1e-6
    )


def test_a_mild_night_does_not_let_it_precool_out_of_the_band():
    horizon = horizon_of(np.repeat([-50, 30], 240), np.repeat([26, 16], 240))
    power_kw = least_cost(one_home(), horizon)
    assert horizon.cost(power_kw) == pytest.approx(highs_cost(one_home(), horizon), rel=1e-6)


def test_in_cold_weather_it_plans_nothing_even_if_paid():
    assert not least_cost(one_home(start_c=21), horizon_of([-50] * 600, 5)).any()


def test_an_undersized_unit_runs_flat_out():
    power_kw = least_cost(one_home(thermal_kw=2.5, start_c=23), horizon_of([40] * 300, 38))
    assert power_kw == pytest.approx(1)


def test_a_home_that_starts_too_warm_is_cooled_at_once_and_then_held():
    power_kw = least_cost(one_home(start_c=25), horizon_of(np.linspace(900, 20, 300), 33))
    # Heading for 33 - 28 = 5 °C with a time constant of 20 h, it takes 126.4 minutes to 23 °C.
    assert power_kw[:126] == pytest.approx(5.6)
    assert power_kw[127:] == pytest.approx((33 - 23) / 2 / 2.5)


@pytest.mark.parametrize("houses", ["first-order", "two-node"])
def test_the_discretisation_is_the_matrix_exponential(houses):
    homes = draw_homes(houses, 3)
    for home, found in enumerate(discretise(homes, 600)):
        h = {name: column[home] for name, column in vars(homes).items()}
        ua, link = 1 / h["resistance_c_per_kw"], h["mass_kw_per_c"]
        gains = np.array([h["solar_m2"] / 1000, h["internal_kw"]]) / 2
        system = np.zeros((6, 6))
        system[0] = (
            np.r_[-ua - link, link, ua, gains, -h["thermal_kw"]] / h["capacitance_kwh_per_c"]
        )
        system[1] = np.r_[link, -link, 0, gains, 0] / (h["mass_kwh_per_c"] or 1)
        assert found == pytest.approx(expm(system / 6)[:2], abs=1e-12)


def test_real_thermostats_can_follow_the_plan_but_not_the_ideal_one():
    day, homes = synthetic_day(), draw_homes("first-order", 500)
    horizon = Horizon.of(day.price_per_mwh, day.weather, day.start_s, day.end_s, 60)
    weather = day.weather.table(np.arange(day.start_s - 86_400, day.end_s, 10))

    def error(planner):
        bench, pid, power_kw = SimulatedBench(homes, "track", 10, 0), Pid(), np.zeros(8640)
        bench.run(0, weather[:8640], None)
        plan_kw = np.repeat(
            planner(replace(homes, start_c=bench.plant.houses["air_c"].copy()), horizon), 6
        )
        for at in range(8640):
            signal = make_signal(values=(pid.offset, pid.velocity_per_s))
            power_kw[at : at + 1], _ = bench.run(0, weather[8640 + at :][:1], signal)
            pid.advance(10)
            pid.update((power_kw[at] - plan_kw[at]) / 2800, 0, 10)
        return np.sqrt(np.mean(means(power_kw - plan_kw, 300) ** 2)) / plan_kw.mean()

    assert error(followable_plan) < 0.1 < 0.2 < error(least_cost)


def test_the_followable_plan_keeps_its_budget():
    day, homes = synthetic_day(), draw_homes("first-order", 20)
    horizon = Horizon.of(day.price_per_mwh, day.weather, day.start_s, day.end_s, 60)
    budget_kwh = np.mean(energy_range_kwh(homes, horizon))
    assert horizon.energy_kwh(followable_plan(homes, horizon, budget_kwh)) == pytest.approx(
        budget_kwh
    )


@pytest.mark.parametrize("share", [0.001, 0.15, 0.5])
def test_a_large_fleets_budget_found_on_a_sample_costs_the_same(share, monkeypatch):
    homes = draw_homes("first-order", 4000)
    horizon = horizon_of(np.repeat([20, 25, 90, 400, 60, 30], 15), 33)
    budget_kwh = np.interp(share, (0, 1), energy_range_kwh(homes, horizon))
    quick_kw = least_cost(homes, horizon, budget_kwh)
    monkeypatch.setattr("aggregator.planning.least_cost._LARGE_HOMES", np.inf)
    assert horizon.energy_kwh(quick_kw) == pytest.approx(budget_kwh, rel=1e-9)
    exact = horizon.cost(least_cost(homes, horizon, budget_kwh))
    assert horizon.cost(quick_kw) == pytest.approx(exact, rel=1e-7)
