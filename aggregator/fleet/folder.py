"""The aggregator's folder: its keys, its store and its broker's settings."""

import logging
import os
import time
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePrivateKey
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from aggregator.errors import InputError
from aggregator.fleet import identity
from aggregator.fleet.authority import (
    Authority,
    new_tls_key,
    pem,
    private_key_from,
    public_key_from,
    to_text,
)
from aggregator.fleet.identity import Identity, check_host, check_owner, make_folder
from aggregator.fleet.secrets import derive_key, reading_document, write_document, write_private
from aggregator.service.change_log import ChangeLog, changes_folder
from aggregator.service.state import note_action, write_state
from aggregator.service.store import Store
from aggregator.tally.quorum import MIN_COHORT

_log = logging.getLogger(__name__)

_KEYS_FILE, _KEYS = "keys.json", "thermoflock aggregator"
_STORE_FILE = "thermoflock.db"
DEFAULT_PORT = 8883
LOSS = "lost in a restore"
"""The key under which the store keeps an alert, until the next backup."""
LOSS_REMEDY = "Revoke and enrol again whoever was, check the orders, and take a new backup."


class Cohort(NamedTuple):
    collector_key: Ed25519PublicKey
    devices: list[int]


class FleetFolder:
    def __init__(self, path: Path) -> None:
        if not (path / _KEYS_FILE).exists():
            raise InputError(
                f"{path} is not a fleet's folder. Name one with --dir, or make one with "
                "`thermoflock init`."
            )
        check_owner(path / _KEYS_FILE)
        self.path = path
        self.identity = Identity.load(path / identity.FILE)
        self.tls_files = self._tls_files(path, "aggregator")
        self.regulation_tls_files = self._tls_files(path, "regulation")
        self.broker_tls_files = self._tls_files(path, "broker")
        with reading_document(path / _KEYS_FILE, _KEYS) as keys:
            self.secret = bytes.fromhex(keys["secret"])
            self.signer = private_key_from(keys["signer"], rsa.RSAPrivateKey)
            authority_key = private_key_from(keys["authority"], EllipticCurvePrivateKey)
        self.authority = Authority(authority_key, self.identity.authority)
        log_path = changes_folder(path) / f"{self.identity.fleet}.db"
        self.log = ChangeLog(log_path, derive_key(self.secret, "changes", 0))
        self.store = Store(path / _STORE_FILE, self.log)
        self._tell_of_restore()

    @classmethod
    def create(
        cls,
        path: Path,
        host: str = "127.0.0.1",
        port: int = DEFAULT_PORT,
        *,
        split: bool = False,
        min_cohort: int = MIN_COHORT,
    ) -> "FleetFolder":
        host = check_host(host)
        make_folder(path)
        name = os.urandom(8).hex()
        authority, signer = Authority.create(name), rsa.generate_private_key(65537, 2048)
        public = authority.certificate, signer.public_key()
        Identity(name, host, port, split, min_cohort, *public).save(path)
        parties = {"aggregator": (), "regulation": (), "broker": (host, "localhost", "127.0.0.1")}
        for party, hosts in parties.items():
            key = new_tls_key()
            certificate = authority.issue(party, key.public_key(), hosts)
            texts = pem(authority.certificate), pem(certificate), pem(key)
            for file, text in zip(cls._tls_files(path, party), texts, strict=True):
                write_private(file, text)
        Store(path / _STORE_FILE, create=True)
        keys = {"signer": to_text(signer), "authority": to_text(authority.key)}
        write_document(path / _KEYS_FILE, _KEYS, {"secret": os.urandom(32).hex()} | keys)
        return cls(path)

    @staticmethod
    def _tls_files(path: Path, party: str) -> tuple[Path, Path, Path]:
        """The authority's certificate, and a party's certificate and key."""
        return path / "tls/authority.pem", path / f"tls/{party}.pem", path / f"tls/{party}-key.pem"

    def start_log(self) -> None:
        """Log changes from now on, if that is not done yet. `log_warning` tells of a failure."""
        with suppress(OSError):
            self.log.path.parent.mkdir(mode=0o700)

    def log_warning(self) -> str | None:
        cause = self.store.log_error
        if not self.log.wanted:
            cause = f"{self.log.path.parent} is missing. Make it, or a link to a folder elsewhere"
        return cause and f"Changes are not being logged, so a restore would lose them. {cause}."

    def _tell_of_restore(self) -> None:
        replayed, until_s, lost_until_s = self.store.caught_up
        if not (replayed or lost_until_s):
            return
        told = f"restored, with the changes up to {_show(until_s)}" if replayed else "restored"
        with self.store.writing() as database:
            note_action(database, time.time(), "restore", told)
            if lost_until_s:
                loss = (
                    f"This fleet was restored from a backup that {self.log.path.parent} could not "
                    f"bring up to date. Changes up to {_show(lost_until_s)} are lost. {LOSS_REMEDY}"
                )
                note_action(database, time.time(), "restore", loss)
                write_state(database, LOSS, loss)
                _log.warning(loss)

    def collector_path(self, cohort: int) -> Path:
        return self.path / "collectors" / str(cohort)

    def device_path(self, device: int) -> Path:
        return self.path / "devices" / str(device)

    def cohorts(self) -> dict[int, Cohort]:
        """Each cohort with its devices that are not revoked."""
        with self.store.reading() as database:
            database.execute("BEGIN")
            cohorts = {
                cohort: Cohort(public_key_from(key, Ed25519PublicKey), [])
                for cohort, key in database.execute("SELECT cohort, collector_key FROM cohorts")
            }
            active = "SELECT cohort, device FROM devices WHERE revoked_s IS NULL ORDER BY device"
            for cohort, device in database.execute(active):
                cohorts[cohort].devices.append(device)
        return cohorts


def _show(time_s: int) -> str:
    return datetime.fromtimestamp(time_s, UTC).isoformat()
