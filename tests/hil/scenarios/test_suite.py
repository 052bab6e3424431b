import shutil
import time
from pathlib import Path
from xml.etree import ElementTree

import pytest

from aggregator.errors import InputError
from hil.scenarios.format import BenchFile, load_bench, load_scenario, suite
from hil.scenarios.running import run_scenario

ROOT = Path(__file__).parents[3]
SMALL = 'version = 1\nminutes = 30\n[[expect]]\nmeasure = "mean_air_c"\nat_most = 10\n'


@pytest.mark.long
def test_the_suite_passes_on_the_simulated_bench_and_reports(thermoflock, tmp_path, page):
    thermoflock("hil", "run", "all", "--out", tmp_path)
    cases = ElementTree.parse(tmp_path / "junit.xml").findall(".//testcase")
    assert [case.get("name") for case in cases] == suite()
    assert [(case.get("name"), child.tag) for case in cases for child in case] == [
        ("forged-signal", "skipped")
    ]
    page.goto((tmp_path / "report.html").as_uri())
    assert page.inner_text("h1") == f"{len(cases) - 1} passed, 1 skipped"
    assert page.locator("svg").count() == len(cases) - 1


@pytest.mark.parametrize("name", suite())
@pytest.mark.long
def test_the_suite_passes_on_the_virtual_bench(name, micropython):
    verdict = run_scenario(
        load_scenario(name), BenchFile(version=1, kind="virtual", micropython_homes=1)
    )
    assert verdict.passed, verdict


@pytest.mark.parametrize(
    ("scenario", "file", "old", "new", "measure"),
    [
        (
            "flapping-signal",
            "device/control/guard.py",
            "return max(0.0, (t.min_on_s if t.running else t.min_off_s) - t.since_switch_s)",
            "return 0.0",
            "shortest_o",
        ),
        (
            "pushed-too-far",
            "device/control/band.py",
            "return max(low_c, min(stop_c, safe_stop_c)), min(high_c, max(start_c, safe_start_c))",
            "return t.offset * t.tolerance_c - 0.5, t.offset * t.tolerance_c + 0.5",
            "excursion_c",
        ),
        (
            "dead-sensor",
            "device/control/room.py",
            "SENSOR_TIMEOUT_S = 60.0",
            "SENSOR_TIMEOUT_S = 1e5",
            "running_share",
        ),
        (
            "forged-signal",
            "shared/signature.py",
            'raise Refused("signature")',
            "pass",
            "mean_air_c",
        ),
    ],
    ids=["lockout", "band clipping", "sensor time-out", "signature check"],
)
@pytest.mark.long
def test_firmware_without_a_safeguard_fails_the_scenario_meant_for_it(
    scenario, file, old, new, measure, tmp_path, micropython
):
    for package in "device", "shared":
        shutil.copytree(ROOT / package, tmp_path / "faulty" / package)
    path = tmp_path / "faulty" / file
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    (tmp_path / "bench.toml").write_text(
        'version = 1\nkind = "virtual"\nmicropython_homes = 1\nfirmware = "faulty"'
    )
    verdict = run_scenario(load_scenario(scenario), load_bench(tmp_path / "bench.toml"))
    assert (verdict.status, measure in str(verdict)) == ("failed", True), verdict


def test_a_seed_repeats_exactly_and_another_does_not():
    records = [
        run_scenario(load_scenario("price-peak"), load_bench("simulated"), seed).record[:, :4]
        for seed in (5, 5, 6)
    ]
    assert records[0].tolist() == records[1].tolist() != records[2].tolist()


def test_a_speed_paces_the_bench_by_the_clock(monkeypatch):
    now_s = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now_s[0])
    monkeypatch.setattr(time, "sleep", lambda seconds: now_s.append(now_s.pop() + seconds))
    verdict = run_scenario(
        load_scenario("ordinary"), BenchFile(version=1, kind="simulated", speed=1)
    )
    assert verdict.seconds == pytest.approx(2 * 3600)


def test_a_failure_is_in_the_exit_status_and_the_xml(thermoflock, tmp_path):
    (tmp_path / "<cold>.toml").write_text(SMALL)
    assert (
        "has to be at most 10"
        in thermoflock("hil", "run", tmp_path / "<cold>.toml", "--out", tmp_path, status=1).stdout
    )
    assert "mean_air_c" in ElementTree.parse(tmp_path / "junit.xml").find(".//failure").get(
        "message"
    )
    assert "<cold>" not in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ('[[event]]\nkind = "flood"\nat_min = 1', r"event\[1\].kind"),
        ('[[event]]\nkind = "open_window"\nat_min = 1', "needs kw_per_c"),
        ('[[event]]\nkind = "power_cut"\nat_min = 31', "after the run has ended"),
        (
            '[[event]]\nkind = "occupant"\nat_min = 1\nsettings = { cool_c = 75 }',
            "would not take that cool_c",
        ),
        ('[[expect]]\nmeasure = "air_c"', "at_least, at_most or both"),
        ('[[expect]]\nmeasure = "air_c"\nat_most = 1\nfrom_min = 30', "not a stretch"),
    ],
)
def test_a_bad_scenario_is_refused_with_its_key(tmp_path, more, words):
    (tmp_path / "bad.toml").write_text(SMALL + more)
    with pytest.raises(InputError, match=words):
        load_scenario(tmp_path / "bad.toml")
