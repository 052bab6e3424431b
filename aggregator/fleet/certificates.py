"""Which certificates the brokers are to accept, and which have been revoked.

NATS knows a party by its certificate's name, and reads no revocation list. So a replaced
certificate's successor gets a new name, and the old name loses its permissions.
"""

import json
import os
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePublicKey

from aggregator.fleet.authority import pem
from aggregator.fleet.folder import FleetFolder
from aggregator.storage.key_values import write_value
from aggregator.storage.private_files import write_private
from aggregator.storage.store import read_value
from aggregator.storage.transaction import Transaction

_SUCCESSORS = "replaced certificates"
"""For each party that has had one replaced, the name and serial number of its present one."""


def present_names(fleet: FleetFolder) -> dict[str, str]:
    """Of the parties whose certificates no longer have their own name."""
    successors = read_value(fleet.store, _SUCCESSORS) or {}
    return {party: name for party, (name, _) in successors.items()}


def reissue(
    fleet: FleetFolder, database: Transaction, party: str, key: EllipticCurvePublicKey, old: Path
) -> str:
    """A new certificate as PEM. The one in the file `old`, which may be lost, is revoked."""
    row = database.execute("SELECT value FROM state WHERE key = ?", (_SUCCESSORS,)).fetchone()
    successors = json.loads(row[0]) if row else {}
    serials = [successors[party][1]] if party in successors else []
    with suppress(OSError, ValueError):
        serials.append(x509.load_pem_x509_certificate(old.read_bytes()).serial_number)
    revoke_serials(database, serials)
    name = f"{party}-{os.urandom(4).hex()}"
    certificate = fleet.authority.issue(name, key)
    write_value(database, _SUCCESSORS, successors | {party: [name, certificate.serial_number]})
    return pem(certificate)


def revoke_serials(database: Transaction, serials: Iterable[int]) -> None:
    database.executemany(
        "INSERT OR IGNORE INTO revoked_certificates VALUES (?, ?)",
        [(str(serial), int(time.time())) for serial in serials],
    )


def write_revocation_list(fleet: FleetFolder, path: Path) -> None:
    """One that is right already is left alone, so that a service can start on a full disk."""
    with fleet.store.reading() as database:
        rows = database.execute("SELECT serial, time_s FROM revoked_certificates")
        revoked_s = {int(serial): at_s for serial, at_s in rows}
    with suppress(OSError, ValueError):
        if {each.serial_number for each in x509.load_pem_x509_crl(path.read_bytes())} == set(
            revoked_s
        ):
            return
    write_private(path, pem(fleet.authority.revocation_list(revoked_s)))
