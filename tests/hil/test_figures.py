"""The figures and the rivals, against cases that can be worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest

from hil.benches.simulated import SimulatedBench
from hil.experiment import run_experiment
from hil.figures import figures, means
from hil.rivals import dearest_hour
from hil.studies.base import usual_experiment
from hil.synthetic_day import at_flat_price, synthetic_day

DAY = synthetic_day()


@pytest.fixture(scope="module")
def outcome():
    experiment = replace(usual_experiment("market", DAY, 100), round_s=300, rivals=True)
    experiment = replace(experiment, program="track", terms={})
    return run_experiment(experiment, SimulatedBench(experiment.homes, "track", 10, 0))


def test_step_travel_and_shift_are_as_defined(outcome):
    baseline_kw, power_kw = np.full((2, 288), 100.0)
    baseline_kw[120:180] = 200
    power_kw[120:] = [130, 160, 190, *[220] * 165]
    rows = {"power_kw": power_kw.repeat(30), "baseline_kw": baseline_kw.repeat(30)}
    found = figures(replace(outcome, **rows, indoor_c=outcome.baseline_indoor_c + 0.25))
    wanted = {"peak_kw": 220, "largest_step": 60 / 200, "travel": 120 / 200, "mean_shift_c": 0.25}
    assert {name: found[name] for name in wanted} == pytest.approx(wanted)


def test_the_setback_is_a_degree_warmer_and_the_timer_as_warm_as_the_baseline(outcome):
    found, timer = figures(outcome), outcome.rivals["timer"]
    assert found["setback_mean_shift_c"] == pytest.approx(1, abs=0.05)
    assert found["timer_mean_shift_c"] == pytest.approx(0, abs=0.05)
    shift_c = means(timer.indoor_c - outcome.baseline_indoor_c, 3600)
    assert (shift_c[:12] == 0).all(), "the same homes, until it acts"
    assert shift_c[13:15].max() < -1.5 < 1.5 < shift_c[16:18].min()
    assert max(found["timer_cost"], found["setback_cost"]) < found["baseline_cost"]


def test_the_timer_is_set_for_the_dearest_hours_or_else_the_afternoon():
    evening = replace(DAY.price_per_mwh, values=np.roll(DAY.price_per_mwh.values, 4))
    days = DAY, replace(DAY, price_per_mwh=evening), at_flat_price(DAY, 40)
    assert list(map(dearest_hour, days)) == [15, 19, 15]
