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
