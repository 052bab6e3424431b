"""The aggregator's folder: its keys, its store and its broker's settings."""

import os
from contextlib import suppress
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
from aggregator.storage.change_log import ChangeLog
from aggregator.storage.key_values import IS_BACKUP
from aggregator.storage.private_files import reading_document, write_document, write_private
from aggregator.storage.store import Store, read_value
from aggregator.tally.keys import derive_key
from aggregator.tally.quorum import MIN_COHORT

KEYS_FILE, _KEYS = "keys.json", "thermoflock aggregator"
STORE_FILE = "thermoflock.db"
DEFAULT_PORT = 8883


class Cohort(NamedTuple):
    collector_key: Ed25519PublicKey
    devices: list[int]


class Roster(NamedTuple):
    collector_key: Ed25519PublicKey
    seen_s: dict[int, int]
    """The cohort's devices, each with the hour in which it was last heard, or 0 for never."""
    revoked: list[int]


class FleetFolder:
    def __init__(self, path: Path, *, log_of: Path | None = None, logged: bool = True) -> None:
        """The options are for a restore: whose log to catch up with, or to leave the log alone."""
        if not (path / KEYS_FILE).exists():
            raise InputError(
                f"{path} is not a fleet's folder. Name one with --dir, or make one with "
                "`thermoflock init`."
            )
        check_owner(path / KEYS_FILE)
        self.path = path
        self.identity = Identity.load(path / identity.FILE)
        self.tls_files = self._tls_files(path, "aggregator")
        self.regulation_tls_files = self._tls_files(path, "regulation")
        self.broker_tls_files = self._tls_files(path, "broker")
        with reading_document(path / KEYS_FILE, _KEYS) as keys:
            self.secret = bytes.fromhex(keys["secret"])
            self.signer = private_key_from(keys["signer"], rsa.RSAPrivateKey)
            authority_key = private_key_from(keys["authority"], EllipticCurvePrivateKey)
        self.authority = Authority(authority_key, self.identity.authority)
        log_key = derive_key(self.secret, "changes", 0)
        self.log = ChangeLog(log_of or path, self.identity.fleet, log_key)
        self.store = Store(path / STORE_FILE, self.log if logged else None)
        if self.store.log_error and read_value(self.store, IS_BACKUP):
            self.check_log_serves(path)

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
        Store(path / STORE_FILE, create=True)
        keys = {"signer": to_text(signer), "authority": to_text(authority.key)}
        write_document(path / KEYS_FILE, _KEYS, {"secret": os.urandom(32).hex()} | keys)
        return cls(path)

    @staticmethod
    def _tls_files(path: Path, party: str) -> tuple[Path, Path, Path]:
        """The authority's certificate, and a party's certificate and key."""
        return path / "tls/authority.pem", path / f"tls/{party}.pem", path / f"tls/{party}-key.pem"

    @classmethod
    def check_files(cls, path: Path) -> None:
        """Check the TLS files, which opening the folder does not read."""
        for party in "aggregator", "regulation", "broker":
            for file in cls._tls_files(path, party):
                if not (file.exists() and file.stat().st_size):
                    raise InputError(f"{file} is missing or empty. Get it from a good backup.")

    def start_log(self) -> None:
        """Make the log's folder if there is none. `log_warning` tells of a failure."""
        with suppress(OSError):
            self.log.path.parent.mkdir(mode=0o700)
            self.store.update_log(begin=True)
        if read_value(self.store, IS_BACKUP):
            self.store.give_up_catching_up()

    def log_trouble(self) -> str | None:
        return self.store.log_error if self.log.wanted else f"{self.log.path.parent} is missing"

    def log_warning(self) -> str | None:
        return (cause := self.log_trouble()) and (
            f"Changes are not being logged, so a restore would lose them. {cause}. If the log's "
            "disk is away, bring it back. Otherwise move what is left of the log away, and take a "
            "backup, which begins a new one."
        )

    def check_log_serves(self, backup: Path) -> None:
        if cause := self.log_trouble():
            raise InputError(
                f"{backup} is a backup, and cannot catch up with the changes made since. "
                f"{cause}. Put the log in place, or give them up with `thermoflock restore "
                "--without-changes`."
            )

    def collector_path(self, cohort: int) -> Path:
        return self.path / "collectors" / str(cohort)

    def device_path(self, device: int) -> Path:
        return self.path / "devices" / str(device)

    def cohorts(self) -> dict[int, Cohort]:
        """Each cohort with its devices that are not revoked."""
        return {
            cohort: Cohort(roster.collector_key, list(roster.seen_s))
            for cohort, roster in self.rosters().items()
        }

    def rosters(self) -> dict[int, Roster]:
        with self.store.reading() as database:
            database.execute("BEGIN")
            rosters = {
                cohort: Roster(public_key_from(key, Ed25519PublicKey), {}, [])
                for cohort, key in database.execute("SELECT cohort, collector_key FROM cohorts")
            }
            query = "SELECT cohort, device, seen_s, revoked_s FROM devices ORDER BY device"
            for cohort, device, seen_s, revoked_s in database.execute(query):
                if revoked_s is None:
                    rosters[cohort].seen_s[device] = seen_s or 0
                else:
                    rosters[cohort].revoked.append(device)
        return rosters
