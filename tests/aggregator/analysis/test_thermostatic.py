from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from aggregator.analysis import capacity
from aggregator.analysis.capacity import HOLD_S, capacity_in, cluster_homes, held_step
from aggregator.analysis.heaters import paper_heaters
from aggregator.analysis.thermostatic import HEATING, BinnedLoads, Loads
from aggregator.models.populations import draw_homes
from aggregator.models.thermal import AIR, DUTY, discretise

LOSS_PER_S, REACH_C, IDLE_C = 1 / 14_400, 25.0, np.array([10.0])
UNIT = Loads(*np.array([[1, 3, LOSS_PER_S, REACH_C, 22, 0, 1, 0.5, 0.2]]).T)


def moved(position_c, running, step_s):
    return position_c + (IDLE_C - REACH_C * running - position_c) * -np.expm1(-LOSS_PER_S * step_s)


def test_the_duty_is_that_of_a_simulated_thermostat():
    position_c, running, states = np.zeros(1), False, []
    for _ in range(30_000):
        running = position_c[0] > (-3 if running else 5)
        position_c = moved(position_c, running, 20)
        states.append(running)
    starts = np.flatnonzero(np.diff(np.array(states, int)) == 1)
    duty = UNIT.duty(IDLE_C, np.array([-3]), np.array([5]))
    assert duty == pytest.approx(np.mean(states[starts[0] : starts[-1]]), abs=0.002)


def test_the_bins_follow_a_simulation_of_individual_appliances():
    random, units, noise_c = np.random.default_rng(0), 20_000, 0.02
    rooms_c = random.uniform(-0.5, 0.5, units)
    model = BinnedLoads(UNIT, IDLE_C, 60, noise_c)
    occupancy = model.spread(np.ones(1), UNIT.swing_c)
    # The model's band of 0.9 °C bounds a room's mean, which is half a step's move inside its turns.
    edge_c, loads = 0.9 + 0.025, []
    for wanted in np.repeat([0.9, 0.05], [25, 45]):
        forced = np.count_nonzero(moved(rooms_c, 0, 60) > edge_c)
        allowed = np.count_nonzero(moved(rooms_c, 1, 60) > -edge_c)
        rooms_c = -np.sort(-rooms_c)
        on = np.arange(units) < np.clip(wanted * units, forced, allowed)
        rooms_c = moved(rooms_c, on, 60) + random.normal(0, noise_c, units)
        running = model.dispatch(occupancy, np.array([wanted]))
        occupancy = model.expected(occupancy, running)
        loads.append((on.mean(), running.sum()))
        assert (occupancy * model.positions_c).sum() == pytest.approx(rooms_c.mean(), abs=0.06)
    individual, binned = np.array(loads).reshape(-1, 5, 2).mean(axis=1).T
    assert binned == pytest.approx(individual, abs=0.07)
    assert binned[4] < 0.6 < binned[0], "the band's edge must have cut the step short"


def test_a_drawn_step_keeps_every_unit_and_scatters_about_the_mean():
    model, random = BinnedLoads(UNIT, IDLE_C, 60, 0.05), np.random.default_rng(0)
    occupancy = np.zeros_like(model.positions_c)
    occupancy[0, 20] = 100
    draws = np.array([model.draw(occupancy, 0.4 * occupancy, random) for _ in range(2000)])
    assert (draws.sum(axis=2) == 100).all()
    on, off = (model.expected(occupancy, share * occupancy) / 100 for share in (1, 0))
    assert draws.mean(axis=0) == pytest.approx(40 * on + 60 * off, abs=0.4)
    variance = 40 * on * (1 - on) + 60 * off * (1 - off)
    assert draws.var(axis=0) == pytest.approx(variance, rel=0.15, abs=0.05)


@pytest.mark.parametrize("way", [1, -1])
def test_the_held_step_is_that_of_an_lp_over_individuals(way, monkeypatch):
    monkeypatch.setattr(capacity, "HOLD_ERROR", 1e-6)
    unit, units, steps, step_s = replace(UNIT, tolerance_c=np.array([0.6])), 12, 19, HOLD_S / 20
    decay = np.exp(-LOSS_PER_S * step_s)
    lags = np.subtract.outer(np.arange(steps), np.arange(steps))
    cooled_c = np.kron(np.eye(units), np.tril(decay**lags) * (1 - decay) * REACH_C)
    start_c = (np.arange(units) + 0.5) / units - 0.5
    idle_c = moved(start_c[:, None], 0, step_s * np.arange(1, steps + 1)).ravel()
    best = linprog(
        np.append(np.zeros(units * steps), -1),
        A_ub=np.pad(np.vstack([cooled_c, -cooled_c]), [(0, 0), (0, 1)]),
        b_ub=np.concatenate([0.5 + idle_c, 0.5 - idle_c]),
        A_eq=np.hstack([np.tile(np.eye(steps), units) / units, np.full((steps, 1), -way)]),
        b_eq=np.full(steps, 0.4),
        bounds=(0, 1),
    )
    assert 0.1 < -best.fun < 0.39
    assert held_step(unit, IDLE_C, np.array([0.4]), way) == pytest.approx(-best.fun, rel=0.05)


def test_the_stationary_capacity_is_the_heat_that_the_moved_band_lets_in():
    # The middle of the narrowest band moves 0.9 °C, and a degree costs 3 kW / 25.
    found = capacity_in(UNIT, 32, 0)
    assert found[:2] == pytest.approx((3 * 10 / 25, 3 * 0.9 / 25), rel=0.01)
    assert capacity_in(replace(UNIT, mode=HEATING), 12, 0) == pytest.approx(found)


@pytest.mark.parametrize("outdoor_c", [5, 55])
def test_a_fleet_that_is_always_off_or_always_on_offers_nothing(outdoor_c):
    assert capacity_in(UNIT, outdoor_c, 0)[1:] == (0, 0)


@pytest.mark.parametrize("houses", ["first-order", "two-node"])
def test_clusters_give_the_capacity_of_the_homes_one_by_one(houses):
    homes = draw_homes(houses, 600)
    clusters = cluster_homes(homes)
    assert len(clusters.count) <= 108
    apart = capacity_in(Loads.of_homes(homes, HOLD_S), 35, 700)
    assert capacity_in(clusters, 35, 700) == pytest.approx(apart, rel=0.04)


def test_a_two_node_house_is_matched_at_the_end_of_the_hold():
    homes = draw_homes("two-node", 5)
    loads = Loads.of_homes(homes, HOLD_S)
    fall_c = loads.reach_c * np.expm1(-loads.loss_per_s * HOLD_S)
    assert fall_c == pytest.approx(discretise(homes, HOLD_S)[:, AIR, DUTY])


def test_the_papers_heaters_fill_96_clusters_and_draw_their_heat_loss():
    heaters = paper_heaters(0)
    assert (len(heaters.count), heaters.count.sum()) == (96, pytest.approx(10_000))
    assert capacity_in(heaters, 2, 0).baseline_kw == pytest.approx(1250 * 20.25, rel=0.02)
