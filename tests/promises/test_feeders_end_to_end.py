"""A utility calls one feeder, on which thermostats of both releases live, through a real broker."""

import json
import subprocess
import time
from contextlib import ExitStack
from statistics import fmean

import pytest

from aggregator.fleet.folder import FleetFolder
from aggregator.mqtt.processes import free_port, start_child, stop_child
from hil.benches.live import FastClock
from hil.benchmarks.release import unpack
from hil.cli.demo_serve import write_inputs
from tests.brokers import eventually
from tests.promises.parties import HOMES, SPEED
from tests.promises.versions import RELEASES, TODAY, Version
from tests.served import DAY, START_S, Api
from tests.utility import Vtn

pytestmark = [pytest.mark.paced, pytest.mark.long]

CONFIG = """version = 1
timezone = "America/Chicago"
fleet = { round_s = 10, epsilon = 100, ideal_units = true }
dashboard.port = 0
events.control_share = 0
schedule = [{ program = "none" }]
[openadr]
"""


def test_an_openadr_event_sheds_one_feeder_alone_across_a_restart(tmp_path, monkeypatch):
    folder, rows = tmp_path / "fleet", tmp_path / "homes.csv"
    homes = (f"home {n},{('North', 'South')[n % 2]}\n" for n in range(2 * HOMES))
    rows.write_text("name,feeder\n" + "".join(homes))
    TODAY.play("command", "init", "--dir", folder, "--port", free_port(), "--timezone", "UTC")
    listed = TODAY.play("command", "enroll", "--csv", rows, "--dir", folder, "--max-epsilon", 100)
    token = TODAY.play("command", "access", "--new-token", "tests", "--dir", folder).split()[-1]
    write_inputs(DAY, folder)
    fleet, enrolled = FleetFolder(folder), [row.split(",") for row in listed.splitlines()[1:]]
    north, south = (int(row[2]) for row in enrolled[:2])
    for at, commit in enumerate(RELEASES):
        (devices := tmp_path / commit / "devices").mkdir(parents=True)
        (source := tmp_path / commit / "source").mkdir()
        unpack(commit, source)
        for device, *_ in enrolled[at * HOMES :][:HOMES]:
            (devices / device).symlink_to(fleet.device_path(int(device)))

    clock = FastClock(START_S, SPEED, time.time())
    with ExitStack() as stack:
        vtn = Vtn(fleet, clock, monkeypatch).start()
        stack.callback(vtn.stop)
        settings = (f"{key} = {json.dumps(value)}\n" for key, value in vtn.settings.items())
        (folder / "thermoflock.toml").write_text(CONFIG + "".join(settings))

        def start(version, party, path):
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            command = version.command(party, path, START_S, clock.real_start_s)
            child = start_child(command, **pipes, **version.options)
            stack.callback(stop_child, stack.enter_context(child))
            return child

        def serve():
            child = start(TODAY, "serve", folder)
            return child, Api(child.stdout.readline().strip(), token)

        releases = [
            start(Version(tmp_path / each / "source"), "thermostats", tmp_path / each)
            for each in RELEASES
        ]
        service, api = serve()

        def states(cohort):
            """For each release. No look may find the other feeder steered."""
            for each in releases:
                print(file=each.stdin, flush=True)
            found = [json.loads(each.stdout.readline()) for each in releases]
            assert not any(e["steered"] for own in found for e in own if e["cohort"] != north)
            return [[each for each in own if each["cohort"] == cohort] for own in found]

        def steered_with_offset(least):
            own = [each for release in states(north) for each in release]
            return len(own) == HOMES and all(e["steered"] and e["offset"] > least for e in own)

        def reporting():
            return [each["reporting"] for each in api.call("feeders")["feeders"]] == [HOMES] * 2

        eventually(reporting, 120)
        vtn.call("hot wire", int(clock.now_s()), (2700, 1), to=[{"resource_id": "north"}])
        eventually(lambda: steered_with_offset(-2), 120)
        (event,) = api.call("events")["events"]
        assert (event["feeders"], event["source"]) == (["North"], "openadr")

        service.kill()
        service.wait()
        eventually(lambda: not any(e["steered"] for own in states(north) for e in own), 120)
        _, api = serve()
        eventually(lambda: steered_with_offset(0.8), 180)
        (again,) = api.call("events")["events"]
        assert (again["id"], again["feeders"], again["running"]) == (event["id"], ["North"], True)
        assert set(vtn.answers) == {("hot wire", 0, "optIn", 200)}

        powers_kw, until_s = [], clock.now_s() + 400
        while clock.now_s() < until_s:
            powers_kw.append(
                [fmean(e["power_kw"] for e in own) for c in (north, south) for own in states(c)]
            )
            time.sleep(1)
    means_kw = list(map(fmean, zip(*powers_kw, strict=True)))
    assert fmean(means_kw[:2]) < 0.75 * fmean(means_kw[2:]), means_kw
