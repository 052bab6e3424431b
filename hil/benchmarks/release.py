"""Today's planner and simulator beside the released commit's, each in a process of its own."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from aggregator.errors import RunError

RELEASE = "cacbd2f"
_ROOT = Path(__file__).parents[2]
# It runs under both versions, so it uses released names only.
_TIMED = """
import json, sys, time
from dataclasses import replace
from aggregator.planning.least_cost import energy_range_kwh, least_cost
from hil.benches.simulated import SimulatedBench
from hil.experiment import Horizon, run_experiment
from hil.studies.base import draw_homes, usual_experiment
from hil.synthetic_day import repeated, synthetic_day

def plan(count, share):
    day, homes = synthetic_day(), draw_homes("first-order", count)
    horizon = Horizon.of(day.price_per_mwh, day.weather, day.start_s, day.end_s, 60)
    least, most = energy_range_kwh(draw_homes("first-order", 1000), horizon)
    started = time.perf_counter()
    power_kw = least_cost(homes, horizon, (least + share * (most - least)) * count / 1000)
    return time.perf_counter() - started, horizon.cost(power_kw)

def week(count, days, houses):
    usual = usual_experiment("track", repeated(synthetic_day(), days), count)
    usual, started = replace(usual, homes=draw_homes(houses, count)), time.perf_counter()
    run_experiment(usual, SimulatedBench(usual.homes, "track", 10, 0))
    return time.perf_counter() - started, 1.0

plan(1000, 0.5), week(20, 1, "first-order")  # Compiles, off the clock.
for line in sys.stdin:
    name, *arguments = json.loads(line)
    print(json.dumps(globals()[name](*arguments)), flush=True)
"""


def unpack(commit: str, folder: Path) -> None:
    """The packages of an earlier commit, from git's history."""
    command = ["git", "-C", str(_ROOT), "archive", commit, "aggregator", "device", "hil", "shared"]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        raise RunError(
            f"the released commit {commit} is not in this checkout's history. Use a full clone."
        ) from None
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        # Debian 12's Python has no filters yet.
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(folder)


def measure(quick: bool) -> dict[str, float]:
    planned, homes, days = (4000, 50, 1) if quick else (100_000, 500, 7)
    cases = {
        "plan_with_a_middling_budget": ("plan", planned, 0.5),
        "plan_with_a_tight_budget": ("plan", planned, 0.15),
        "first_order_week": ("week", homes, days, "first-order"),
        "two_node_week": ("week", homes, days, "two-node"),
    }
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        unpack(RELEASE, Path(folder))
        with _start(Path(folder)) as released, _start(_ROOT) as today:
            for version in released, today:
                _ask(version, ("plan", 1000, 0.5))
            for name, case in cases.items():
                # A busy moment can add half to a short run, so each has its median of three.
                turns = range(1 if quick or case[0] == "plan" else 3)
                runs = [(_ask(released, case), _ask(today, case)) for _ in turns]
                (then_s, then_cost), (now_s, cost) = (
                    sorted(each)[len(each) // 2] for each in zip(*runs, strict=True)
                )
                found[f"{name}_seconds"], found[f"{name}_released_seconds"] = now_s, then_s
                found[f"{name}_time_ratio"] = now_s / then_s
                if case[0] == "plan":
                    found[f"{name}_cost_difference"] = abs(cost / then_cost - 1)
    return found


def _start(folder: Path) -> subprocess.Popen[str]:
    return subprocess.Popen(
        [sys.executable, "-c", _TIMED],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(folder)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def _ask(version: subprocess.Popen[str], case: tuple[object, ...]) -> list[float]:
    assert version.stdout
    print(json.dumps(case), file=version.stdin, flush=True)
    if not (line := version.stdout.readline()):
        raise RunError("a benchmark's process failed, with the error above.")
    found: list[float] = json.loads(line)
    return found
