"""A part that fails is noticed, and is mended where it can be."""

import json
import shutil
import socket
import ssl
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
from cryptography import x509

from aggregator.mqtt.connection import Connection
from device.credentials import Credentials
from hil.benches.host_stream import tls_context
from shared import topics
from tests.brokers import Mosquitto, embedded_broker, eventually
from tests.served import ROUND_S

pytestmark = [pytest.mark.paced, pytest.mark.long]
OWN_BROKER = 'broker.addresses = ["127.0.0.1:PORT"]\n'


def start_mosquitto(site, program):
    fleet = SimpleNamespace(path=site.folder, identity=SimpleNamespace(port=site.broker_port))
    return site.stack.enter_context(closing(Mosquitto(program, fleet)))


def test_a_dead_collector_raises_an_alert_and_fails_the_health_check(new_site):
    site = new_site((22, 22), "collectors.elsewhere = [2]").start()
    collector = site.spawn("collector", site.folder / "collectors/2")
    eventually(lambda: site.tallied() == [True, True] and not site.alerts(), 60)
    collector.kill()
    rounds = (site.next_round() for _ in range(15))
    assert any(alert["id"] == "cohort 2" for status in rounds for alert in status["alerts"])
    assert "collector of cohort 2 is silent" in site.alerts()["cohort 2"]
    assert site.call("/healthz", status=503)["faults"] == ["cohort 2"]
    assert 'thermoflock_alert{id="cohort 2"} 1.0' in site.call("/metrics")
    assert site.call("status")["homes"] == 44, "its homes are still there"
    site.spawn("collector", site.folder / "collectors/2")
    eventually(lambda: not site.alerts(), 60)
    site.call("/healthz")


def test_a_revocation_stops_no_tally_while_the_broker_and_the_collector_lag(
    new_site, mosquitto, tmp_path
):
    site = new_site((22, 22), OWN_BROKER + "collectors.elsewhere = [2]")
    broker = start_mosquitto(site, mosquitto)
    site.start().spawn(
        "collector", shutil.copytree(site.folder / "collectors/2", tmp_path / "afar")
    )
    eventually(lambda: site.tallied() == [True, True], 60)
    site.run("revoke", "home 2-0")
    eventually(lambda: site.next_round()["cohorts"][1]["enrolled"] == 21)
    assert [site.tallied() for _ in range(3)] == [[True, True]] * 3
    site.wait_for_alert("revoked 2", "Revoked devices are still being")
    broker.reload()
    eventually(lambda: "revoked 2" not in site.alerts())


def test_mosquitto_does_not_let_a_revoked_device_connect_again(new_site, mosquitto):
    site = new_site((3,))
    contexts = [
        tls_context(Credentials(str(site.folder / f"devices/{each}"))) for each in site.devices
    ]
    broker = start_mosquitto(site, mosquitto)

    def let_in(context):
        try:
            link = socket.create_connection(("127.0.0.1", site.broker_port), timeout=10)
            with context.wrap_socket(link, server_hostname="127.0.0.1") as secure:
                secure.sendall(b"\x10\x0d\x00\x04MQTT\x04\x02\x00\x3c\x00\x01x")
                return secure.recv(4) == b"\x20\x02\x00\x00"
        except (ssl.SSLError, ConnectionError):
            return False

    assert list(map(let_in, contexts)) == [True, True, True]
    for gone, expected in enumerate(([False, True, True], [False, False, True])):
        site.run("revoke", f"home 1-{gone}")
        broker.reload()
        eventually(lambda: list(map(let_in, contexts)) == expected)  # noqa: B023


def test_a_hung_embedded_broker_is_started_again(new_site):
    site = new_site().start()
    broker = embedded_broker(site.process)
    broker.suspend()
    eventually(lambda: site.tallied() == [False])
    eventually(lambda: site.tallied() == [True], 60)
    assert not broker.is_running()


def test_no_round_waits_for_the_compiler(new_site, tmp_path):
    site = new_site().start(NUMBA_CACHE_DIR=str(tmp_path / "empty"))
    site.call("orders", {"program": "price", "capacity_kw": 10}, status=201)
    eventually(lambda: site.next_round()["basepoint_kw"], 120)
    site.next_round()
    assert np.diff(site.query("SELECT round FROM rounds"), axis=0).max() <= 2 * ROUND_S


# One thread reads the store, and is held up while another stores and loads newer prices. It goes on
# when the other has finished, or has to wait for a lock.
RACE = """
import sys, threading
from contextlib import contextmanager
from pathlib import Path
from aggregator.service.config import Config
from aggregator.service.feeds import Feeds
from aggregator.service.store import Store
from hil.benches.live import FastClock

folder, read, stored = Path(sys.argv[1]), threading.Event(), threading.Event()
store = Store(folder / "store.db", create=True)
feeds = Feeds(store, Config(version=1, timezone="UTC"), FastClock(1800000000, 0, 0))
reading = store.reading

@contextmanager
def slowly(*arguments):
    with reading(*arguments) as database:
        yield database
    if threading.current_thread() is slow:
        read.set()
        stored.wait()

class Watched:
    def __init__(self, lock):
        self.lock = lock
    def __enter__(self):
        if not self.lock.acquire(blocking=False):
            stored.set()
            self.lock.acquire()
    def __exit__(self, *_):
        self.lock.release()

vars(feeds).update({k: Watched(v) for k, v in vars(feeds).items() if hasattr(v, "acquire")})
store.reading, slow = slowly, threading.Thread(target=feeds.load)
slow.start()
read.wait()
(folder / "p.csv").write_text("time,price\\n2027-01-15T08:00Z,42\\n2027-01-15T09:00Z,43\\n")
feeds.ingest("prices", folder / "p.csv", "tests")
stored.set()
slow.join()
print(feeds.prices.values.tolist())
"""


def test_a_slow_load_does_not_put_old_inputs_back(version, tmp_path):
    assert json.loads(version.python(RACE, tmp_path)) == [42, 43]


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ('dashboard.host = "127.0.0.1:80"', "dashboard.host: '127.0.0.1:80' is not a host"),
        ('[[schedule]]\nprogram = "none"\ndays = []', "schedule[1].days: it is empty"),
        ("collectors.elsewhere = [7]", "there is no cohort 7"),
    ],
)
def test_the_check_refuses_what_cannot_work(new_site, config, words):
    assert words in new_site((1,), config).run("serve", "--check", status=2).stderr


@pytest.mark.parametrize("broker", ["embedded", "mosquitto"])
def test_a_retained_regulation_value_fares_as_the_manual_says(new_site, request, docs, broker):
    site = new_site(config=OWN_BROKER * (broker == "mosquitto"))
    if broker == "mosquitto":
        start_mosquitto(site, request.getfixturevalue(broker))
    site.start().call("orders", {"program": "regulate", "capacity_kw": 10}, status=201)
    site.wait_for_alert("signal")
    files = tuple(
        site.folder / f"tls/{name}.pem" for name in ("authority", "regulation", "regulation-key")
    )
    with closing(Connection([("127.0.0.1", site.broker_port)], files, [], print)) as feed:
        rounds = set()

        def fed_for_three_rounds():
            feed.wait()
            body = {"version": 1, "time": site.clock.now_s(), "signal": 0.5}
            feed.publish(topics.REGULATION, json.dumps(body).encode(), retain=True)
            rounds.add(site.call("status")["round"])
            return len(rounds) > 3

        eventually(fed_for_three_rounds)
        followed = "signal" not in site.alerts()
    assert (followed, site.call("status")["refused"].get("regulation signal")) == (
        broker == "embedded",
        None,
    )
    assert "embedded broker passes it on like any other, and Mosquitto drops the" in docs("api.md")


def test_the_manual_has_what_an_operator_of_a_broker_needs(new_site, docs):
    certificate = x509.load_pem_x509_certificate(
        (new_site((1,)).folder / "tls/authority.pem").read_bytes()
    )
    years = (certificate.not_valid_after_utc - certificate.not_valid_before_utc).days // 365
    for words in "MQTT 3.1.1", "LimitNOFILE", f"Certificates last {years} years":
        assert words in docs("operations.md")
