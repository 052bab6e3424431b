"""The settings and certificates of a three-node NATS cluster."""

import os
from collections.abc import Sequence
from pathlib import Path

from aggregator.fleet.authority import new_tls_key, pem
from aggregator.fleet.folder import FleetFolder
from aggregator.fleet.identity import make_folder
from aggregator.fleet.permissions import (
    NATS_USERS_FILE,
    listen_address,
    nats_settings,
    nats_settings_path,
    write_broker_settings,
)
from aggregator.storage.private_files import write_private

_FILES = Path("authority.pem"), Path("node.pem"), Path("node-key.pem")


def write_cluster(
    fleet: FleetFolder, hosts: Sequence[str], route_port: int, out: Path
) -> list[Path]:
    """A folder for each node, in which `nats-server -c nats.conf` is run."""
    make_folder(out)
    write_broker_settings(fleet)
    users = nats_settings_path(fleet).with_name(NATS_USERS_FILE).read_text(encoding="utf-8")
    # Every device has a certificate from the same authority, so a route needs a password too.
    password, folders = os.urandom(24).hex(), []
    for number, host in enumerate(hosts, 1):
        folder, key = out / f"node-{number}", new_tls_key()
        certificate = fleet.authority.issue(
            folder.name, key.public_key(), (host, fleet.identity.host)
        )
        texts = pem(fleet.authority.certificate), pem(certificate), pem(key)
        for file, text in zip(_FILES, texts, strict=True):
            write_private(folder / file, text)
        cluster = {
            "name": "thermoflock",
            "host": listen_address(host),
            "port": route_port,
            "advertise": f"{host}:{route_port}",
            "tls": dict(zip(("ca_file", "cert_file", "key_file"), map(str, _FILES), strict=True)),
            "authorization": {"user": "route", "password": password},
            "routes": [
                f"nats://route:{password}@{other}:{route_port}" for other in hosts if other != host
            ],
        }
        settings = nats_settings(
            folder.name, host, fleet.identity.port, _FILES, Path("sessions"), cluster=cluster
        )
        write_private(folder / "nats.conf", settings)
        write_private(folder / NATS_USERS_FILE, users)
        folders.append(folder)
    return folders
