import json

import numpy as np
import pytest

SECONDS = np.arange(43_200, 50_400, 2)
SIGNAL = np.sin(SECONDS / 70).round(6)


def write(path, header, *columns):
    rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
    path.write_text("\n".join([header, *rows]) + "\n")
    return path


def stamps(seconds):
    return [f"2015-08-10T{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}-05:00" for s in seconds]


def test_a_metered_load_with_dates_is_scored_against_a_signal_in_seconds(tmp_path, thermoflock):
    signal = write(tmp_path / "s.csv", "seconds,signal", SECONDS, SIGNAL)
    load = write(tmp_path / "r.csv", "time,power_kw", stamps(SECONDS), 900 - 70 * SIGNAL)
    flags = "--capacity-kw", 100, "--basepoint-kw", 900, "--json"
    result = json.loads(thermoflock("score", signal, load, *flags).stdout)
    assert (result["score"], result["precision"]) == pytest.approx((0.9, 0.7))
    assert [hour["time"] for hour in result["hours"]] == stamps([43_200, 46_800])


def test_a_fleet_file_is_scored_by_itself(tmp_path, thermoflock):
    basepoint = 500 + SECONDS // 900
    columns = stamps(SECONDS), basepoint - 20 * SIGNAL, basepoint - 50 * SIGNAL, basepoint
    fleet = write(tmp_path / "fleet.csv", "time,power_kw,reference_kw,basepoint_kw", *columns)
    table = thermoflock("score", fleet).stdout.splitlines()
    assert table[3].split() == ["all", "0.800", "1.000", "1.000", "0.400"]


def test_files_that_cannot_be_scored_are_refused_with_the_cause(tmp_path, thermoflock):
    signal = write(tmp_path / "s.csv", "seconds,signal", SECONDS, SIGNAL)
    early = write(tmp_path / "r.csv", "seconds,response", SECONDS - 40_000, SIGNAL)
    assert "no time in common" in thermoflock("score", signal, early, status=2).stderr
    assert "a response file" in thermoflock("score", signal, status=2).stderr
