"""Feeders in the lab."""

import csv
from dataclasses import replace

import numpy as np
import pytest

from aggregator.errors import InputError
from aggregator.inputs.homes import read_feeders
from hil.feeder_figures import feeder_figures
from hil.figures import by_home, event_figures, figures
from hil.plant.stock import draw_houses
from hil.report.files import SIMULATED, write_files
from hil.runs import build_experiment, run_simulated
from hil.synthetic_day import synthetic_day

DAY, HOMES = synthetic_day(), draw_houses("stock", 400, 0)
AFTERNOON = {"start": "11:00", "hours": 8, "meter": True}


def run(program="track", homes=HOMES, **options):
    return run_simulated(build_experiment(program, homes, DAY, **AFTERNOON | options))


@pytest.fixture(scope="module")
def free():
    return run(feeders=2, objective="total")


@pytest.mark.long
@pytest.mark.parametrize("program", ["track", "market"])
def test_a_cap_holds_on_its_feeder(free, program):
    cap_kw = 0.9 * feeder_figures(free)[0]["baseline_peak_kw"]
    settings = {"objective": "total"} if program == "track" else {}
    capped = run(program, feeders=2, feeder_cap=f"1={cap_kw}", **settings)
    own = feeder_figures(capped)[0]
    assert own["congested_periods"] >= 6
    assert own["share_of_periods_under_cap"] >= 0.97
    assert own["worst_overshoot"] < 0.02
    if program == "track":
        assert feeder_figures(free)[0]["peak_kw"] > 1.03 * cap_kw
        assert (capped.feeders_kw[1] == free.feeders_kw[1]).all()


@pytest.mark.long
def test_an_event_on_one_feeder_sheds_it_alone_and_spends_no_more_epsilon(free, tmp_path):
    called = run(feeders=2, objective="total", event="15:00-17:00", event_feeder="2")
    (event,) = event_figures(called)
    assert event["feeders"] == ["2"]
    assert event["shed_kw"] > 0.2 * event["baseline_kw"]
    assert event["baseline_kw"] < 0.6 * called.baseline_kw.max()
    assert called.feeders_kw[0].sum() == pytest.approx(free.feeders_kw[0].sum(), rel=0.01)
    assert figures(called)["epsilon"] <= 8 * 360 + 288

    write_files(called, figures(called), SIMULATED, tmp_path)
    with (tmp_path / "feeders.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0]) == ["time", "feeder", "power_kw", "baseline_kw"]
    for key, whole_kw in ("power_kw", called.power_kw), ("baseline_kw", called.baseline_kw):
        sums_kw = np.reshape([float(row[key]) for row in rows], (-1, 2)).sum(axis=1)
        assert sums_kw == pytest.approx(whole_kw, abs=1e-3)


def test_homes_keep_their_order_and_auto_spends_what_their_cohorts_would_as_one_fleet():
    homes = HOMES.take(np.arange(60))
    homes = replace(homes, thermal_kw=homes.thermal_kw * np.where(np.arange(60) % 2, 1, 1e-3))
    outcome = run(homes=homes, home_feeders=["B", "A"] * 30, hours=0.25)
    assert list(outcome.experiment.feeders) == ["A", "B"]
    assert by_home(outcome)["energy_kwh"][::2].max() < 0.01 < by_home(outcome)["energy_kwh"].max()
    assert outcome.feeders_kw[1].max() < 1 < outcome.feeders_kw[0].max()
    many = run(homes=draw_houses("stock", 2000, 0), feeders=4, epsilon="auto", hours=0.1)
    assert figures(many)["epsilon_per_round"] == pytest.approx(200 * 4**0.5 / 2000, rel=0.01)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"feeders": 20}, "too small to be steered, because it has 20 homes"),
        ({"feeders": 4, "epsilon": 0.1}, "which needs 175 homes, and it has 100"),
        ({"feeder_cap": "1=500"}, "feeder_cap needs feeders"),
        ({"feeders": 2, "feeder_cap": "3=500"}, "there is no feeder '3'"),
        ({"feeders": 2, "feeder_cap": "1=nan"}, "give a feeder and kW above 0"),
        ({"feeders": 2, "feeder_cap": ("1=5", "1=6")}, "two caps"),
        ({"feeders": 2, "event_feeder": "1"}, "needs an event"),
        ({"feeders": 2, "home_feeders": ["A"] * 400}, "leave feeders out"),
    ],
)
def test_what_cannot_be_run_is_refused_with_the_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        build_experiment("track", HOMES, DAY, **options)


def test_a_homes_file_names_its_feeders_as_a_spreadsheet_saves_them(tmp_path):
    header = (
        "setpoint_c,tolerance_c,start_c,resistance_c_per_kw,capacitance_kwh_per_c,thermal_kw,cop"
    )
    path, row = tmp_path / "homes.csv", "\n24,1,24,2,10,14,2.5,"
    path.write_text(f"{header},Feeder{row}7.0{row}Elm  St{row}ELM ST")
    assert read_feeders(path) == ["7", "Elm St", "Elm St"]
    path.write_text(f"{header},Feeder{row}7{row}")
    with pytest.raises(InputError, match="line 3: there is no feeder"):
        read_feeders(path)
