import subprocess
import sys

import pytest

from aggregator.mqtt.processes import find_program


@pytest.mark.parametrize(
    ("bench", "ending"),
    [
        ("simulated", "1 passed, 1 skipped"),
        pytest.param("virtual", "2 passed", marks=pytest.mark.long),
    ],
)
def test_a_lab_writes_its_own_tests_and_picks_the_bench(tmp_path, bench, ending, micropython):
    (tmp_path / "test_mine.py").write_text("""
def test_mine(run_scenario):
    expect = [{"measure": "mean_air_c", "at_most": 26}]
    assert run_scenario({"version": 1, "minutes": 10, "expect": expect}).record[:, 0].max() < 26

def test_shipped(run_scenario):
    assert run_scenario("forged-signal").passed
""")
    command = [sys.executable, "-m", "pytest", "-q", "--hil-bench", bench]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert ending in done.stdout.splitlines()[-1]


THEIR_TESTS = """
import hil.rig, shared

def test_ours_before():
    assert (hil.rig.NAME, shared.NAME) == ("theirs", "theirs")

def test_a_scenario(run_scenario):
    for _ in range(2):
        assert run_scenario("ordinary").passed

def test_ours_after():
    import device, hil.rig
    assert (hil.rig.NAME, device.NAME) == ("theirs", "theirs")
"""


@pytest.mark.parametrize("module", [True, False], ids=["python -m pytest", "pytest"])
@pytest.mark.long
def test_a_project_may_have_packages_named_as_ours_are(tmp_path, module):
    for file in "hil/__init__.py", "hil/rig.py", "shared.py", "device/__init__.py":
        (tmp_path / file).parent.mkdir(exist_ok=True)
        (tmp_path / file).write_text('NAME = "theirs"')
    (tmp_path / "test_theirs.py").write_text(THEIR_TESTS)
    command = [sys.executable, "-m", "pytest"] if module else [find_program("pytest")]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert "3 passed" in done.stdout.splitlines()[-1], done.stdout + done.stderr
