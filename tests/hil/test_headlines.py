"""What each program is for, on the synthetic day, so that no outside data is needed."""

from dataclasses import replace

import pytest

from hil.benches.simulated import SimulatedBench
from hil.experiment import run_experiment
from hil.figures import figures
from hil.plant.stock import draw_stock
from hil.studies.base import usual_experiment
from hil.synthetic_day import at_flat_price, synthetic_day


def run(experiment, from_hour=0, to_hour=24):
    start_s, end_s = (experiment.start_s + 3600 * hour for hour in (from_hour, to_hour))
    experiment = replace(experiment, start_s=start_s, end_s=end_s)
    bench = SimulatedBench(experiment.homes, experiment.program, experiment.step_s, 0)
    found = figures(run_experiment(experiment, bench))
    assert min(found["shortest_on_s"], found["shortest_off_s"]) >= 300
    assert found["worst_excursion_c"] <= found["baseline_worst_excursion_c"] + 0.3
    return found


def test_track_gets_most_of_the_ideal_saving():
    found = run(usual_experiment("track", synthetic_day(), 300))
    assert 0.7 < found["share_of_ideal_saving"] < 1
    assert found["tracking_error"] < 0.1
    assert found["most_starts_per_hour"] <= 3
    assert found["peak_kw"] <= 1.03 * found["baseline_peak_kw"]
    assert found["largest_step"] <= 0.35
    assert found["mean_shift_c"] <= 0.2


def test_market_holds_what_the_other_load_leaves_of_a_cap_that_the_baseline_breaks():
    usual = usual_experiment("market", at_flat_price(synthetic_day(), 40), 600)
    # Left alone, these homes draw over 1,950 kW for three hours, and 2,050 at their peak.
    found = run(replace(usual, terms={"cap_kw": 2450, "other_kw": 500}), 6, 20)
    assert found["baseline_share_of_periods_under_cap"] < 0.85
    assert found["share_of_periods_under_cap"] >= 0.95
    assert found["worst_overshoot"] <= 0.03
    assert found["congested_use"] >= 0.9


@pytest.mark.long
def test_given_the_meter_market_holds_a_cap_on_the_stock_beside_a_load_it_was_not_told_of():
    usual = usual_experiment("market", at_flat_price(synthetic_day(), 40), 600)
    usual = replace(usual, homes=draw_stock(600), terms={"cap_kw": 2050}, unknown_kw=400)
    found = run(replace(usual, meter=True), 10, 17)
    assert found["baseline_share_of_periods_under_cap"] < 0.75
    assert found["worst_overshoot"] <= 0.01
    assert found["congested_use"] >= 0.95


@pytest.mark.parametrize(("program", "least_score"), [("regulate", 0.9), ("price", 0.8)])
@pytest.mark.long
def test_regulation_qualifies_in_every_hour(program, least_score):
    usual = usual_experiment(program, synthetic_day(), 600)
    found = run(replace(usual, terms={**usual.terms, "capacity_kw": 300}), 13, 15)
    assert found["score"] >= least_score
    assert found["worst_hour_score"] >= 0.75
    assert found["starts_per_hour"] <= 4
