"""The planning desk's commands, on synthetic files."""

import csv
from pathlib import Path

import numpy as np
import pytest

from aggregator.cli.appliances import appliances
from aggregator.cli.contract import contract
from aggregator.cli.plan import plan
from aggregator.cli.schedule import schedule
from aggregator.cli.threshold import threshold
from aggregator.cli.verify import verify
from aggregator.errors import InputError
from tests.synthetic_market import answer, invoke, midnight_s, stamp, write_market

EXAMPLE = Path(__file__).parents[3] / "docs" / "clusters.toml"


@pytest.fixture
def inputs(tmp_path):
    """A day of 25 hours, with a price every quarter."""
    return write_market(tmp_path, "2025-11-02", minutes=15)[0]


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.parametrize(
    ("command", "heading", "legend"),
    [
        (threshold, "Optimum for the budget", "Its Skorokhod map"),
        (schedule, "Starts an hour", "Relaxed"),
        (contract, "for each °C of tolerance", "Fitted line"),
        (appliances, "Deviation kWh", "Bought"),
    ],
)
def test_each_command_prints_a_table_and_draws_a_plot(inputs, tmp_path, command, heading, legend):
    plot = tmp_path / "new" / "plot.SVG"
    assert heading in invoke(command, *inputs, "--homes", 3, "--plot", plot).stdout
    assert legend in plot.read_text()


def test_a_plot_of_another_kind_is_refused_before_the_work(inputs, tmp_path):
    result = invoke(contract, *inputs, "--homes", 3, "--plot", tmp_path / "plot.pdf")
    assert (result.exit_code, result.stdout) == (2, "")
    assert ".png or .svg" in result.stderr


def test_the_threshold_policy_stands_beside_the_ideal_plan(inputs):
    found = answer(threshold, *inputs, "--homes", 5)
    ideal = answer(plan, *inputs, "--homes", 5, "--ideal")
    assert found["optimum"]["cost"] == pytest.approx(ideal["cost"])
    assert found["claimed"]["energy_kwh"] == pytest.approx(ideal["energy_kwh"])
    assert found["claimed"]["cost"] < ideal["cost"] < found["true"]["cost"]


def test_the_written_runs_add_up_to_the_schedules_energy(inputs, tmp_path):
    found = answer(schedule, *inputs, "--homes", 5, "--out", tmp_path / "runs.csv")
    runs = rows(tmp_path / "runs.csv")
    run_s = sum(float(run["seconds"]) for run in runs)
    assert run_s * 5.6 / 3600 == pytest.approx(found["energy_kwh"])
    assert found["starts_per_hour"] == pytest.approx(len(runs) / 5 / 25)
    assert found["worst_mismatch_c"] < 1e-9


@pytest.mark.parametrize("command", [threshold, schedule])
def test_a_budget_out_of_reach_is_refused(inputs, command):
    with pytest.raises(InputError, match="not feasible"):
        invoke(command, *inputs, "--homes", 3, "--energy-kwh", 1)


def test_the_contracts_line_is_the_least_squares_fit_of_its_table(inputs):
    found = answer(contract, *inputs, "--homes", 20)
    width_c, cost = np.array([[r["tolerance_c"], r["cost"]] for r in found["tolerances"]]).T
    assert found["slope_per_c"] == pytest.approx(np.cov(width_c, cost)[0, 1] / width_c.var(ddof=1))
    assert found["slope_per_c"] < 0


def test_a_users_clusters_are_bought_for_by_the_hour_and_served_in_time(inputs, tmp_path):
    hourly = EXAMPLE.read_text().replace("minutes = 30", "minutes = 60").replace("3.5", "7")
    (tmp_path / "own.toml").write_text(hourly)
    options = "--clusters", tmp_path / "own.toml", "--samples", 2, "--out", tmp_path / "bought.csv"
    found, bought = answer(appliances, *inputs, *options), rows(tmp_path / "bought.csv")
    assert [found[run]["late"] for run in ("cluster_mpc", "tank_mpc", "cluster_edf")] == [0, 0, 0]
    first_s = midnight_s("2025-11-02")
    assert [row["time"] for row in bought] == [stamp(first_s + 3600 * hour) for hour in range(32)]
    bought_kwh = sum(float(row["power_kw"]) for row in bought)
    assert bought_kwh == pytest.approx(found["cluster_mpc"]["purchase_kwh"])


def meter_file(folder, last_day, days=60, ran=True, minutes=30):
    """A charger that is told to draw 7 kW from 20:00 to 22:00, and on the last day may not."""
    random, lines = np.random.default_rng(0), ["Time;Meter (kW);Dispatched (kW)"]
    for at_s in range(midnight_s(last_day, 1 - days), midnight_s(last_day, 1), 60 * minutes):
        told_kw = 7 * (stamp(at_s)[11:13] in ("20", "21"))
        drawn_kw = told_kw * (ran or at_s < midnight_s(last_day))
        other_kw = 0.75 if at_s >= midnight_s(last_day) else random.uniform(0.5, 1)
        lines.append(f"{stamp(at_s)};{other_kw + drawn_kw:.2f};{told_kw or ''}".replace(".", ","))
    (folder / "meter.csv").write_text("\n".join(lines))
    return folder / "meter.csv"


@pytest.mark.parametrize("day", ["2025-03-09", "2025-03-20", "2025-11-02"])
@pytest.mark.parametrize("ran", [True, False])
def test_a_meter_passes_only_if_the_appliance_ran(tmp_path, day, ran):
    found = answer(verify, meter_file(tmp_path, day, ran=ran))
    assert (found["day"], found["passed"]) == (day, ran)
    assert found["conduct"]["did_not_run"]["flagged_share"] == 1


def test_a_meter_file_that_cannot_answer_is_refused(tmp_path):
    meter = meter_file(tmp_path, "2025-07-20", days=10)
    with pytest.raises(InputError, match=r"9 whole days before 2025-07-20.*needs 24"):
        invoke(verify, meter)
    with pytest.raises(InputError, match="no 2025-07-21"):
        invoke(verify, meter, "--day", "2025-07-21")
    meter.write_text("\n".join(meter.read_text().splitlines()[:-9]))
    with pytest.raises(InputError, match="only 19 whole hours"):
        invoke(verify, meter)


def test_the_installed_command_verifies_a_synthetic_home(thermoflock, tmp_path):
    done = thermoflock("verify", "--day", "2024-04-01", "--plot", tmp_path / "meter.png")
    assert "synthetic" in done.stderr
    assert "did not run" in done.stdout
    assert (tmp_path / "meter.png").read_bytes().startswith(b"\x89PNG")
