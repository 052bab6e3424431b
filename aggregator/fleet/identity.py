"""What anyone may know of a fleet: where its broker is, and the keys that vouch for it."""

import ipaddress
import os
import re
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPublicKey

from aggregator.errors import InputError
from aggregator.fleet.authority import certificate_from, public_key_from, to_text
from aggregator.storage.private_files import reading_document, write_document

FILE = "fleet.json"
_FORMAT = "thermoflock fleet"
_LABEL = re.compile(r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?")


@dataclass(frozen=True)
class Identity:
    fleet: str
    host: str
    port: int
    split: bool
    """Whether other parties run the collectors."""
    min_cohort: int
    authority: x509.Certificate
    signal_key: RSAPublicKey

    @property
    def modulus(self) -> int:
        return self.signal_key.public_numbers().n

    def save(self, folder: Path) -> None:
        keys = {"authority": to_text(self.authority), "signal_key": to_text(self.signal_key)}
        write_document(folder / FILE, _FORMAT, vars(self) | keys)

    @classmethod
    def load(cls, path: Path) -> "Identity":
        with reading_document(path, _FORMAT) as document:
            return cls(
                str(document["fleet"]),
                str(document["host"]),
                int(document["port"]),
                bool(document["split"]),
                int(document["min_cohort"]),
                certificate_from(document["authority"]),
                public_key_from(document["signal_key"], RSAPublicKey),
            )


def check_host(host: str) -> str:
    host = host.strip().lower()
    try:
        return str(ipaddress.IPv4Address(host))
    except ValueError:
        labels = host.split(".")
        if len(host) < 254 and not labels[-1].isdigit() and all(map(_LABEL.fullmatch, labels)):
            return host
    raise InputError(
        f"{host!r} is neither a host name nor an IPv4 address. Give the broker's, as the "
        "thermostats will reach it, without a scheme or a port."
    )


def make_folder(folder: Path) -> None:
    """Make a folder for new keys. One in use is refused, so that no key is overwritten."""
    if folder.exists() and any(folder.iterdir()):
        raise InputError(f"{folder} is not empty, and may hold keys in use. Give another --dir.")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    folder.chmod(0o700)


def check_owner(path: Path) -> None:
    """Refuse to run as root in another user's folder, where the service could not read new
    files."""
    if os.geteuid() == 0 and (owner := path.stat().st_uid):
        raise InputError(
            f"{path} belongs to user {owner}, who could not read what root wrote there. Run "
            f"this as that user: sudo -u '#{owner}' thermoflock …"
        )
