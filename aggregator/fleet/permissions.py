"""Who may read and write which topic, as settings for the embedded broker and for Mosquitto."""

import getpass
import ipaddress
import json
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from aggregator.fleet.folder import FleetFolder
from aggregator.fleet.secrets import write_private
from shared import topics

_MOST_MESSAGE_BYTES = 1 << 20
_HEADING = "# Written by thermoflock at each enrolment and revocation. Edits will be lost.\n"


class _Grant(NamedTuple):
    user: str
    """The common name of a certificate."""
    reads: list[str]
    writes: list[str]


def device_user(device: int) -> str:
    return f"device-{device}"


def collector_user(cohort: int) -> str:
    return f"collector-{cohort}"


def nats_settings_path(fleet: FleetFolder) -> Path:
    return fleet.path / "broker" / "nats.conf"


def write_broker_settings(fleet: FleetFolder) -> None:
    # Holding the store's lock, so that an older list cannot overwrite a newer one.
    with fleet.store.writing():
        grants = list(_grants(fleet))
        folder = nats_settings_path(fleet).parent
        write_private(folder / "mosquitto.acl", _HEADING + _mosquitto_acl(grants))
        write_private(folder / "mosquitto.conf", _HEADING + _mosquitto(fleet, folder))
        write_private(nats_settings_path(fleet), _HEADING + _nats(fleet, grants, folder))


def _grants(fleet: FleetFolder) -> Iterator[_Grant]:
    cohorts = fleet.cohorts()
    yield _Grant("aggregator", [topics.cohort_sum("+")], [topics.signal("+")])
    for cohort, (_, devices) in cohorts.items():
        signal = topics.signal(cohort)
        reads = [signal, topics.report(cohort, "+")]
        yield _Grant(collector_user(cohort), reads, [topics.cohort_sum(cohort)])
        for device in devices:
            yield _Grant(device_user(device), [signal], [topics.report(cohort, device)])


def _listen_address(fleet: FleetFolder) -> str:
    """Only loopback if that is where the devices were told to look; else every interface."""
    host = fleet.identity.host.replace("localhost", "127.0.0.1")
    try:
        return host if ipaddress.ip_address(host).is_loopback else "0.0.0.0"
    except ValueError:
        return "0.0.0.0"


def _nats(fleet: FleetFolder, grants: list[_Grant], folder: Path) -> str:
    """NATS reads JSON, which settles the quoting."""

    def subjects(of: list[str]) -> list[str]:
        return [topic.replace("/", ".").replace("+", "*") for topic in of]

    users = [
        {
            "user": f"CN={user}",
            # They have no password, so the plain NATS port must not take them.
            "allowed_connection_types": ["MQTT"],
            "permissions": {"subscribe": subjects(reads), "publish": subjects(writes)},
        }
        for user, reads, writes in grants
    ]
    files = (str(path.resolve()) for path in fleet.broker_tls_files)
    tls = dict(zip(("ca_file", "cert_file", "key_file"), files, strict=True))
    settings = {
        "server_name": "thermoflock",
        "host": "127.0.0.1",
        "port": -1,
        "max_payload": _MOST_MESSAGE_BYTES,
        "max_connections": 1_000_000,
        "jetstream": {"store_dir": str(folder.resolve() / "sessions")},
        "mqtt": {
            "host": _listen_address(fleet),
            "port": fleet.identity.port,
            # A board needs seconds for its side of the handshake.
            "tls": tls | {"verify_and_map": True, "timeout": 20},
            "authorization": {"timeout": 25},
        },
        "authorization": {"users": users},
    }
    return json.dumps(settings, ensure_ascii=False).replace('{"user"', '\n{"user"') + "\n"


def _mosquitto(fleet: FleetFolder, folder: Path) -> str:
    authority, certificate, key = (path.resolve() for path in fleet.broker_tls_files)
    return f"""\
user {getpass.getuser()}
allow_anonymous false
retain_available false
set_tcp_nodelay true
max_packet_size {_MOST_MESSAGE_BYTES}
acl_file {folder.resolve() / "mosquitto.acl"}

listener {fleet.identity.port} {_listen_address(fleet)}
cafile {authority}
certfile {certificate}
keyfile {key}
require_certificate true
use_identity_as_username true
use_username_as_clientid true
"""


def _mosquitto_acl(grants: list[_Grant]) -> str:
    lines = []
    for user, reads, writes in grants:
        lines += ["", f"user {user}"]
        lines += [f"topic read {topic}" for topic in reads]
        lines += [f"topic write {topic}" for topic in writes]
    return "\n".join(lines) + "\n"
