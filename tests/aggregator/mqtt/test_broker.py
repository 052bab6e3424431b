import shutil
from contextlib import closing

from aggregator.fleet.permissions import sessions_path
from aggregator.mqtt.broker import EmbeddedBroker
from aggregator.mqtt.connection import Connection
from tests.brokers import eventually
from tests.cohorts import make_fleet


def test_a_broker_that_can_no_longer_store_sessions_ends_so_that_it_is_replaced(tmp_path):
    fleet, _ = make_fleet(tmp_path, 1)

    def knock():
        address = "127.0.0.1", fleet.identity.port
        with closing(Connection([address], fleet.tls_files, [], lambda *_: None)) as link:
            return link.online.wait(1)

    with closing(EmbeddedBroker(fleet)) as broker:
        eventually(knock)
        shutil.rmtree(sessions_path(fleet))
        eventually(lambda: not knock() and broker.process.poll() is not None)
    with closing(EmbeddedBroker(fleet)):
        eventually(knock)
    assert not sessions_path(fleet).exists()
