"""Each part is killed or starved in turn, under one fleet that goes on cooling."""

import os
import random
import shutil
import subprocess
import sys
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

from aggregator.fleet.enrolment import enrolled
from aggregator.mqtt.connection import Connection
from aggregator.mqtt.processes import find_program, free_port, start_child, stop_child
from aggregator.service.feeds.inbox import make_inbox
from aggregator.tally.rounds import Privacy
from hil.benches.simulated import SimulatedBench
from hil.cli.demo_serve import write_inputs
from hil.experiment import Experiment, run_experiment
from hil.synthetic_day import repeated, synthetic_day
from shared import topics
from shared.wire import decode_signal
from tests.brokers import Mosquitto, embedded_broker, eventually, listening
from tests.served import DAY, ROUND_S, START_S, Served

pytestmark = [
    pytest.mark.paced,
    pytest.mark.long,
    pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and 127.0.0.2"),
]
OWN_BROKER = 'broker.addresses = ["127.0.0.1:PORT"]'


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def wait_for_signals(numbers, count):
    """Until so many more have been overheard."""
    wanted = len(numbers) + count
    eventually(lambda: len(numbers) >= wanted)


def control_returns(site):
    """Call as the part returns: one of the next three rounds has to steer the homes."""
    first_s = (site.clock.now_s() // ROUND_S + 1) * ROUND_S
    steered_s = eventually(lambda: site.steered(first_s))
    assert steered_s < first_s + 3 * ROUND_S


def comfort_held(site):
    """Room by room, against the same homes and program with no fault."""
    faulty = site.live.plant.houses.copy()
    end_s = int(site.clock.now_s()) // 60 * 60 + 60
    experiment = Experiment(
        "track", site.homes, DAY, DAY.weather, START_S, end_s, ROUND_S, Privacy(), 0
    )
    whole = run_experiment(experiment, SimulatedBench(site.homes, "track", 10, 0)).log
    assert (faulty["worst_excursion_c"] <= whole["worst_excursion_c"] + 0.1).all()
    assert min(faulty["shortest_on_s"].min(), faulty["shortest_off_s"].min()) >= 300


def overhear(stack, site, mosquitto):
    """Start Mosquitto. Gives a list that grows by the number of every signal."""
    # The regulation feed's certificate is let in for this.
    with (site.fleet.path / "broker/mosquitto.acl").open("a") as acl:
        acl.write(f"\nuser regulation\ntopic read {topics.signal(1)}\n")
    stack.enter_context(closing(Mosquitto(mosquitto, site.fleet)))
    numbers = []
    spy = Connection(
        [("127.0.0.1", site.fleet.identity.port)],
        site.fleet.regulation_tls_files,
        [topics.signal(1)],
        lambda _, message, __: numbers.append(decode_signal(message).round),
    )
    stack.enter_context(closing(spy)).wait()
    return numbers


def kill_embedded_broker(site):
    broker = embedded_broker(site.process)
    broker.kill()
    eventually(lambda: not listening(site.fleet.identity.port) or not broker.is_running())
    eventually(lambda: listening(site.fleet.identity.port))


def test_killing_the_embedded_broker_or_the_whole_service_for_an_hour_loses_nothing(
    stack, tmp_path, thermoflock
):
    site = Served(stack, tmp_path).start()
    eventually(site.steered)
    assert "another aggregator" in thermoflock("serve", "--dir", site.fleet.path, status=2).stderr
    kill_embedded_broker(site)
    control_returns(site)

    order = site.call("orders", {"program": "none", "start": "2025-07-16T09:00"}, status=201)
    site.process.kill()
    eventually(lambda: not listening(site.fleet.identity.port))
    site.live_through(5 * ROUND_S)
    assert not any(home.firmware.thermostat.signal_left_s > 0 for home in site.live.homes)
    site.skip(3600)
    site.start()
    control_returns(site)
    assert site.call("orders")["orders"] == [order]
    comfort_held(site)


def test_on_a_full_disk_control_goes_on_and_nothing_is_acknowledged(stack, tmp_path):
    private = ["unshare", "--map-root-user", "--mount"]
    if not shutil.which("unshare") or subprocess.run([*private, "true"], check=False).returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs a mount namespace")
    site, disk = Served(stack, tmp_path), tmp_path / "disk"
    disk.mkdir()
    # The fleet and its log are on a small disk that only the service sees.
    mount = 'mount -t tmpfs -o size=16m none "$0" && cp -a "$0"/../fleet* "$0" && exec "$@"'
    within = [*private, "sh", "-c", mount, disk]
    site.process = site.spawn("serve", "--dir", disk / "fleet", until="serving", within=within)
    eventually(site.steered)
    order = site.call("orders", {"program": "none", "start": "2025-07-16T09:00"}, status=201)

    filler = Path(f"/proc/{site.process.pid}/root{disk}/filler")
    with filler.open("wb", buffering=0) as file:

        def full():
            with suppress(OSError):
                file.write(bytes(16 << 20))
            return "store" in site.alerts()

        eventually(full)
    control_returns(site)
    assert "disk is full" in site.call("orders", {"program": "none"}, status=507)["error"]
    site.hang_up()
    control_returns(site)
    kill_embedded_broker(site)
    control_returns(site)

    def rounds():
        return site.call("ledger")["days"][0]["rounds"]

    written = rounds()
    filler.unlink()
    eventually(lambda: not site.alerts())
    assert rounds() >= written + 3, "the records waited in memory"
    control_returns(site)
    assert site.call("orders")["orders"] == [order]
    comfort_held(site)


def test_a_stepped_clock_never_reuses_a_round(stack, tmp_path, mosquitto):
    site = Served(stack, tmp_path, config=OWN_BROKER)
    numbers = overhear(stack, site, mosquitto)
    eventually(site.start().steered)
    wait_for_signals(numbers, 3)

    def step_clock(step_s):
        site.set_faults(clock_step_s=step_s)
        wait_for_signals(numbers, 3)
        site.set_faults()
        control_returns(site)

    # The second step is back over rounds that were run, and the third leaves some ahead.
    step_clock(3600)
    step_clock(numbers[0] - site.clock.now_s())
    step_clock(40)
    wait_for_signals(numbers, 1)
    assert len(set(numbers)) == len(numbers) > 12
    assert any(number % ROUND_S for number in numbers), "some numbers did come round again"
    comfort_held(site)


def test_yesterdays_backup_loses_nothing_of_today(stack, tmp_path, thermoflock, mosquitto):
    site = Served(stack, tmp_path, config=OWN_BROKER, inputs=False)
    folder, today = ("--dir", site.fleet.path), "2025-07-16"
    write_inputs(repeated(synthetic_day(), 1), site.fleet.path)
    numbers = overhear(stack, site, mosquitto)
    eventually(site.start().steered)
    thermoflock("backup", *folder, "--out", tmp_path / "backup")
    stop_child(site.process)
    assert site.process.returncode == 0

    site.skip(86_400)
    site.start()
    site.wait_for_alert("forecast")
    make_inbox(tmp_path / "today")
    write_inputs(DAY, tmp_path / "today")
    for kind in "prices", "forecast":
        site.call(f"inputs/{kind}", (tmp_path / f"today/inbox/{kind}/made-up.csv").read_bytes())
    site.call("orders", {"program": "none", "start": "2025-07-17T09:00"}, status=201)
    thermoflock("revoke", "home 0", *folder)
    thermoflock("enroll", "new", *folder)
    site.token = thermoflock("access", "--new-token", "new", *folder).stdout.strip()
    eventually(lambda: site.steered(START_S + 86_400))
    eventually(lambda: not site.alerts())

    def acknowledged():
        plan = [each["plan_kw"] for each in site.call(f"history/{today}")["periods"]]
        actions = [each for each in site.call("actions")["actions"] if each["who"] != "restore"]
        return site.call("orders"), plan, actions

    before, roster = acknowledged(), enrolled(site.fleet)
    stop_child(site.process)
    shutil.rmtree(site.fleet.path)
    thermoflock("restore", tmp_path / "backup", *folder)
    site.start()
    control_returns(site)
    assert (acknowledged(), enrolled(site.fleet)) == (before, roster)
    assert any(before[1])
    eventually(lambda: not site.alerts())

    # A clock that is behind as well meets only numbers that it knows to be used.
    site.set_faults(clock_step_s=numbers[1] - site.clock.now_s() - ROUND_S)
    wait_for_signals(numbers, 3)
    stop_child(site.process)
    assert len(set(numbers)) == len(numbers) <= site.query("SELECT sum(rounds) FROM ledger")[0][0]
    assert set(numbers) <= {number for (number,) in site.query("SELECT round FROM rounds")}
    comfort_held(site)


def test_a_killed_collector_costs_its_cohort_alone_and_lost_messages_little(stack, tmp_path):
    site = Served(stack, tmp_path, cohorts=2, config="collectors.elsewhere = [2]").start()

    def tallied():
        return [each["tallied"] for each in site.call("status")["cohorts"]]

    def start_collector():
        return site.spawn("collector", "--dir", site.fleet.collector_path(2), until="collecting")

    collector = start_collector()
    eventually(lambda: tallied() == [True, True])
    collector.kill()
    eventually(lambda: tallied() == [True, False])
    control_returns(site)
    start_collector()
    back_s = site.clock.now_s()
    (first_s,) = eventually(
        lambda: site.query(f"SELECT round FROM rounds WHERE round > {back_s} AND reporting > 24")
    )[0]
    assert first_s - back_s <= 3 * ROUND_S

    # At every receiver (thermostat, collector, aggregator) a fifth is lost and the rest is late.
    chance, lossy = random.Random(0), [True]

    def unreliable(poll):
        held = []

        def polled(elapsed_ms):
            now_s = site.clock.now_s()
            if (got := poll(elapsed_ms)) and not (lossy and chance.random() < 0.2):
                held.append((now_s + chance.uniform(0, 2) * len(lossy), got))
            return held.pop(0)[1] if held and held[0][0] <= now_s else None

        return polled

    for home in site.live.homes:
        home.firmware.client.poll = unreliable(home.firmware.client.poll)
    site.set_faults(loss=0.2, delay_s=2)
    for _ in range(10):
        site.next_round()
    lossy.clear()
    site.set_faults()
    control_returns(site)
    comfort_held(site)


def test_a_cluster_of_three_goes_on_without_the_node_that_the_service_was_using(
    stack, tmp_path, thermoflock
):
    hosts = [f"127.0.0.{n}" for n in (1, 2, 3)]
    addresses = ", ".join(f'"{host}:PORT"' for host in hosts)
    site = Served(stack, tmp_path, config=f"broker.addresses = [{addresses}]", hosts=hosts)
    thermoflock(
        "cluster",
        *hosts,
        "--dir",
        site.fleet.path,
        "--out",
        tmp_path / "nodes",
        "--route-port",
        free_port(),
    )

    def start_node(number):
        command = [find_program("nats-server"), "-c", "nats.conf"]
        node = start_child(
            command, cwd=tmp_path / f"nodes/node-{number}", stderr=subprocess.DEVNULL
        )
        stack.callback(stop_child, node)
        return node

    nodes = [start_node(number) for number in (1, 2, 3)]
    eventually(site.start().steered, 90)
    links = psutil.Process(site.process.pid).net_connections()
    used = np.bincount(
        [
            hosts.index(link.raddr.ip)
            for link in links
            if link.raddr and link.raddr.port == site.fleet.identity.port
        ]
    ).argmax()
    nodes[used].kill()
    killed_s = site.clock.now_s()
    eventually(lambda: site.steered(killed_s + ROUND_S), 90)
    start_node(used + 1)
    eventually(lambda: listening(site.fleet.identity.port, hosts[used]))
    control_returns(site)
    comfort_held(site)
