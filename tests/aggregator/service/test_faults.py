"""Each part is killed or starved in turn, under one fleet that goes on cooling."""

import random
import resource
import shutil
import subprocess
import sys
from contextlib import ExitStack, closing

import numpy as np
import psutil
import pytest

from aggregator.service.children import find_program, free_port, start_child, stop_child
from aggregator.service.connection import Connection
from aggregator.service.rounds import Privacy
from hil.benches.simulated import SimulatedBench
from hil.experiment import Experiment, run_experiment
from shared import topics
from shared.wire import decode_signal
from tests.brokers import Mosquitto, eventually, listening
from tests.served import DAY, ROUND_S, START_S, Served

pytestmark = [
    pytest.mark.paced,
    pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit and 127.0.0.2"),
]


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def wait_rounds(site, rounds):
    until_s = site.clock.now_s() + rounds * ROUND_S
    eventually(lambda: site.clock.now_s() > until_s)


def control_returns(site, homes=slice(None)):
    """Call as the part returns. Rounds are counted by their numbers, on the lab's clock."""
    first_s = (site.clock.now_s() // ROUND_S + 1) * ROUND_S
    steered_s = eventually(lambda: site.steered(first_s, homes))
    assert (steered_s - first_s) / ROUND_S <= 3


def comfort_held(site):
    """Against the same homes and program with no fault."""
    end_s = int(site.clock.now_s()) // 60 * 60 + 60
    experiment = Experiment(
        "track", site.homes, DAY, DAY.weather, START_S, end_s, ROUND_S, Privacy(), 0
    )
    whole = run_experiment(experiment, SimulatedBench(site.homes, "track", 10, 0)).log
    faulty = site.live.plant.houses
    assert faulty["worst_excursion_c"].max() <= whole["worst_excursion_c"].max() + 0.1
    assert min(faulty["shortest_on_s"].min(), faulty["shortest_off_s"].min()) >= 300


def test_killing_the_embedded_broker_or_the_whole_service_loses_nothing(
    stack, tmp_path, thermoflock
):
    site = Served(stack, tmp_path).start()
    eventually(site.steered)
    assert "another aggregator" in thermoflock("serve", "--dir", site.fleet.path, status=2).stderr

    (broker,) = psutil.Process(site.process.pid).children()
    broker.kill()
    eventually(lambda: not listening(site.fleet.identity.port) or not broker.is_running())
    eventually(lambda: listening(site.fleet.identity.port))
    control_returns(site)

    order = site.call("orders", {"program": "none", "start": "2025-07-16T09:00"}, status=201)
    site.process.kill()
    eventually(lambda: not listening(site.fleet.identity.port))
    wait_rounds(site, 6)
    assert not any(home.firmware.thermostat.signal_left_s > 0 for home in site.live.homes)
    site.start()
    control_returns(site)
    assert site.call("orders")["orders"] == [order]
    comfort_held(site)


def test_a_full_disk_a_stepped_clock_and_an_old_backup_never_reuse_a_round(
    stack, tmp_path, thermoflock, mosquitto
):
    site = Served(stack, tmp_path, config='broker.addresses = ["127.0.0.1:PORT"]')
    # The regulation feed's certificate is let in to overhear every signal.
    with (site.fleet.path / "broker/mosquitto.acl").open("a") as acl:
        acl.write(f"\nuser regulation\ntopic read {topics.signal(1)}\n")
    stack.enter_context(closing(Mosquitto(mosquitto, site.fleet)))
    numbers, address = [], ("127.0.0.1", site.fleet.identity.port)
    spy = Connection(
        [address],
        site.fleet.regulation_tls_files,
        [topics.signal(1)],
        lambda _, message, __: numbers.append(decode_signal(message).round),
    )
    stack.enter_context(closing(spy)).wait()
    eventually(site.start().steered)
    thermoflock("backup", "--dir", site.fleet.path, "--out", tmp_path / "backup")

    # With no file allowed to grow, every write fails as on a full disk.
    resource.prlimit(site.process.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
    eventually(lambda: "store" in site.alerts())
    control_returns(site)
    assert "disk" in site.call("orders", {"program": "none"}, status=507)["error"]
    resource.prlimit(site.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    eventually(lambda: "store" not in site.alerts())
    assert set(numbers) <= {number for (number,) in site.query("SELECT round FROM rounds")}
    assert site.call("orders")["orders"] == []

    for step_s in 3600, -60:
        site.set_faults(clock_step_s=step_s)
        wait_rounds(site, 4)
        site.set_faults()
        control_returns(site)

    stop_child(site.process)
    assert site.process.returncode == 0
    shutil.rmtree(site.fleet.path)
    (tmp_path / "backup").rename(site.fleet.path)
    site.start()
    control_returns(site)
    assert len(set(numbers)) == len(numbers) > 15
    comfort_held(site)


def test_a_killed_collector_costs_its_cohort_alone_and_lost_messages_little(stack, tmp_path):
    site = Served(stack, tmp_path, cohorts=2, config="collectors.elsewhere = [2]").start()

    def tallied():
        site.alerts()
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

    # A fifth is lost at every receiver: the thermostats, the collectors and the aggregator.
    chance, lossy = random.Random(0), [True]
    for home in site.live.homes:
        poll = home.firmware.client.poll
        home.firmware.client.poll = lambda ms, poll=poll: (
            (got := poll(ms)) and (None if lossy and chance.random() < 0.2 else got)
        )
    site.set_faults(loss=0.2, delay_s=2)
    wait_rounds(site, 10)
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
