"""Versioned key files, written whole and readable only by their owner."""

import json
import os
import tempfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from aggregator.errors import InputError

VERSION = 1
_MOST_BYTES = 4_000_000
_KEYS = "mask_key", "mac_key", "secret", "signer", "private_key", "signal_modulus", "keys"


def _checksum(body: Mapping[str, Any]) -> int:
    """Of the keys. One wrong digit in a mask's would spoil every sum, and nothing would say why."""
    return zlib.crc32("".join(str(body.get(name, "")) for name in _KEYS).encode(errors="replace"))


def write_private(path: Path, text: str, *, durable: bool = True) -> None:
    """Replace the file in one step. It has mode 600 from its first byte."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with os.fdopen(descriptor, "w", encoding="utf-8", errors="surrogateescape") as file:
            file.write(text)
            if durable:
                file.flush()
                os.fsync(descriptor)
        Path(temporary).replace(path)
    finally:
        Path(temporary).unlink(missing_ok=True)


def write_document(path: Path, kind: str, body: Mapping[str, Any], *, durable: bool = True) -> None:
    check = {"checksum": _checksum(body)} if body.keys() & _KEYS else {}
    text = json.dumps({"format": kind, "version": VERSION, **body, **check}, indent=1)
    write_private(path, text + "\n", durable=durable)


@contextmanager
def reading_document(path: Path, kind: str) -> Iterator[dict[str, Any]]:
    """A document's fields. A missing or unusable one, inside the block, becomes an InputError.

    The message never quotes the file, which may hold secrets.
    """
    with path.open("rb") as file:
        raw = file.read(_MOST_BYTES + 1)
    try:
        document = json.loads(raw) if len(raw) <= _MOST_BYTES else None
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("format") != kind:
        raise InputError(f"{path}: this is not a {kind} file, or it is damaged. Get a good copy.")
    if document.get("version") != VERSION:
        raise InputError(f"{path}: a later thermoflock wrote this. Upgrade thermoflock.")
    if document.get("checksum", checksum := _checksum(document)) != checksum:
        raise InputError(f"{path}: a key is damaged, as its checksum shows. Get a good copy.")
    try:
        yield document
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError):
        raise InputError(f"{path}: a field is missing or damaged. Get a good copy.") from None
