import json

import pytest


def test_a_forecast_alone_gives_each_hour_of_the_local_day(tmp_path, thermoflock):
    rows = [f"2015-11-01 {hour}:30,32" for hour in (0, *range(2, 24))]
    forecast = tmp_path / "forecast.csv"
    forecast.write_text("\n".join(["time,temperature_c", *rows]))
    homes = tmp_path / "homes.csv"
    header = "setpoint_c,tolerance_c,start_c,resistance_c_per_kw,capacitance_kwh_per_c,thermal_kw"
    homes.write_text(f"{header},cop\n" + "22,1,22,2,10,14,2.5\n" * 3)
    done = thermoflock(
        *("capacity", "--weather", forecast, "--day", "2015-11-01", "--homes", homes, "--json"),
        *("--timezone", "America/Chicago", "--plot", tmp_path / "a.svg", "--out", tmp_path / "a"),
    )
    result = json.loads(done.stdout)
    assert len(result["hours"]) == len((tmp_path / "a").read_text().splitlines()) - 1 == 25
    assert result["hours"][0]["baseline_kw"] == pytest.approx(3 * 10 / 2 / 2.5, rel=0.01)
    assert 0 < result["stationary_kw"] < result["step_and_hold_kw"] < 6
    noon = result["hours"][12]
    assert noon["baseline_kw"] > noon["shed_1h_kw"] >= noon["shed_4h_kw"] > 0
    assert "held for 19 minutes" in (tmp_path / "a.svg").read_text()


def test_the_heaters_are_shown_beside_the_papers_figure(thermoflock):
    table = thermoflock("capacity", "--paper-heaters").stdout
    assert "Clusters: 96." in table
    assert "2,050 kW" in table


def test_missing_options_are_named(thermoflock):
    assert "--weather" in thermoflock("capacity", "--homes", 5, status=2).stderr


def test_a_cold_day_is_planned_and_offered_with_heat_pumps(tmp_path, thermoflock):
    hours = [f"2024-01-{day}T{hour:02}:00Z" for day in (14, 15, 16, 17) for hour in range(24)]
    (tmp_path / "w").write_text("\n".join(["time,temp_c,ghi", *(f"{t},8.3,0" for t in hours)]))
    dear = [f"{time},{200 if time[11:13] in ('07', '08') else 20}" for time in hours]
    (tmp_path / "p").write_text("\n".join(["time,price", *dear]))
    header = "setpoint_c,tolerance_c,start_c,resistance_c_per_kw,capacitance_kwh_per_c,thermal_kw"
    (tmp_path / "h").write_text(f"{header},cop\n" + "22,1,22,2,10,14,2.5\n" * 3)
    day = "--weather", "w", "--day", "2024-01-16", "--homes", "h"
    # Each loses 6.1 kW of heat at 20.5 °C, and gets 0.8 of its output for 0.83 of its power.
    steady_kw = 3 * 6.1 / 2.5 * 0.83 / 0.8

    done = thermoflock("capacity", *day, "--mode", "heat", "--json", cwd=tmp_path)
    hour = json.loads(done.stdout)["hours"][7]
    assert hour["baseline_kw"] == pytest.approx(steady_kw, rel=0.02)
    assert 0 < hour["shed_3h_kw"] < steady_kw > hour["step_and_hold_kw"] > 0

    words = "plan", *day, "--prices", "p"
    rows = thermoflock(*words, "--mode", "heat", "--peak-kw", "none", cwd=tmp_path).stdout.split()
    power_kw = [float(row.split(",")[1]) for row in rows[1:]]
    assert sum(power_kw) / 1440 == pytest.approx(steady_kw, rel=0.08)
    assert power_kw[8 * 60] < 0.3 * steady_kw
    assert "calls for heat" in thermoflock(*words, cwd=tmp_path).stderr
