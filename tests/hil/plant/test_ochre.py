"""The firmware in houses that share nothing with the lab's own model."""

import sys
from contextlib import closing

import numpy as np
import pytest

from aggregator.inputs.traces import Trace
from device.learning.learner import Learner
from hil.benches.ordinary import OrdinaryBench
from hil.learning.replay import replay
from hil.plant import ochre as module
from hil.plant.stock import draw_stock
from hil.scenarios.format import load_bench, load_scenario
from hil.scenarios.running import run_scenario
from hil.synthetic_day import repeated, synthetic_day
from tests.promises.versions import ROOT


@pytest.mark.long
def test_24_varied_houses_run_a_day_of_track_within_the_safety_rules(ochre, micropython):
    verdict = run_scenario(load_scenario(ROOT / "docs/varied-day.toml"), load_bench("ochre"))
    assert verdict.passed, verdict
    assert verdict.record.shape == (8640, 5, 24)


@pytest.mark.long
def test_the_learner_forecasts_ochres_air_even_if_it_reads_it_a_minute_late(ochre):
    days, homes = repeated(synthetic_day(), 1), module.with_ochre_units(draw_stock(6, seed=3))
    time_s = np.arange(days.start_s, days.end_s, 60.0)
    weather, rows = days.weather.table(time_s), []
    with closing(module.OchrePlant(homes, 20, 0, days, (days.start_s, days.end_s))) as plant:
        bench, plant.zone = OrdinaryBench(homes, plant, 0), days.zone
        for at_s, row in zip(time_s, weather, strict=True):
            air_c = plant.houses["air_c"].copy()
            bench.run(int(at_s), row[None])
            rows.append((air_c, plant.houses["running"].copy()))
            bench.run(int(at_s) + 20, np.array([row, row]))
    random = np.random.default_rng(0)
    for air_c, running in np.transpose(rows, (2, 1, 0)):
        for seen_c in air_c, np.r_[air_c[0], air_c[:-1]]:
            read_c = np.round(16 * random.normal(seen_c, 0.03)) / 16
            forecasts = replay(Trace(time_s, days.zone, read_c, *weather.T, running), Learner())
            assert np.sqrt(np.mean((forecasts.predicted_c[:-5] - seen_c[365:]) ** 2)) < 0.08
            assert forecasts.trusted.mean() >= 0.8


@pytest.mark.parametrize(("python", "words"), [("/no/python", "make ochre"), (None, "No module")])
def test_without_ochre_the_verdict_is_an_error_that_says_why(monkeypatch, python, words):
    monkeypatch.setenv(module.PYTHON_VARIABLE, python or sys.executable)
    verdict = run_scenario(load_scenario("ordinary"), load_bench("ochre"))
    assert (verdict.status, words in str(verdict)) == ("error", True)


@pytest.mark.long
def test_ochres_heat_pump_is_backed_up_by_its_strips(ochre, micropython):
    verdict = run_scenario(load_scenario("heat-pump-in-a-freeze"), load_bench("ochre"))
    assert verdict.passed, verdict
