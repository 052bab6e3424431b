"""The keys that sign updates. A folder holds only the public half, so no service can sign."""

from base64 import b64decode, b64encode
from pathlib import Path
from typing import NamedTuple

from cryptography.hazmat.primitives.asymmetric import rsa

from aggregator.errors import InputError
from aggregator.fleet.authority import private_key_from, to_text
from aggregator.fleet.identity import Identity
from aggregator.storage.private_files import reading_document, write_document
from shared.wire import SIGNATURE_BYTES

UPDATE_KEY_FILE = "update-key.json"
OPERATOR = "operator"
_PUBLIC, _PRIVATE = "thermoflock update key", "thermoflock update signing key"


class SigningKey(NamedTuple):
    fleet: str
    party: str
    """`OPERATOR`, or as in "collector 1"."""
    key: rsa.RSAPrivateKey


def make_signing_key(folder: Path, identity: Identity, party: str, out: Path) -> None:
    """`folder` is the fleet's or a collector's."""
    if (folder / UPDATE_KEY_FILE).exists():
        raise InputError(
            f"{folder / UPDATE_KEY_FILE} exists, and boards may hold it. If its private half is "
            "lost, delete it, make another, and take that to every board."
        )
    if out.exists() or out.resolve().is_relative_to(folder.resolve()):
        raise InputError(
            f"--out {out} must be a new file outside {folder}, where no service reads."
        )
    key = rsa.generate_private_key(65537, 8 * SIGNATURE_BYTES)
    write_document(out, _PRIVATE, {"fleet": identity.fleet, "party": party, "key": to_text(key)})
    modulus = b64encode(key.public_key().public_numbers().n.to_bytes(SIGNATURE_BYTES)).decode()
    public = {"fleet": identity.fleet, "split": identity.split, "modulus": modulus}
    write_document(folder / UPDATE_KEY_FILE, _PUBLIC, public)


def read_signing_key(path: Path) -> SigningKey:
    with reading_document(path, _PRIVATE) as document:
        key = private_key_from(document["key"], rsa.RSAPrivateKey)
        return SigningKey(str(document["fleet"]), str(document["party"]), key)


def public_modulus(folder: Path) -> bytes | None:
    if not (folder / UPDATE_KEY_FILE).exists():
        return None
    with reading_document(folder / UPDATE_KEY_FILE, _PUBLIC) as document:
        return b64decode(document["modulus"])


def fleet_of_key(path: Path) -> str:
    with reading_document(path, _PUBLIC) as document:
        return str(document["fleet"])
