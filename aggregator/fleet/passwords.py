"""Who may use the dashboard and the API. Only hashes are stored."""

import hashlib
import hmac
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from aggregator.errors import InputError
from aggregator.fleet.folder import FleetFolder
from aggregator.storage.audit_trail import note_command
from aggregator.storage.private_files import reading_document, write_document, write_private

PASSWORD_FILE = "dashboard-password.txt"
_FORMAT = "thermoflock access"
_READ_ONLY = "read_only_tokens"
"""Kept apart, so that a version which does not know of them refuses them."""


def _digest(secret: str) -> str:
    """Passwords and tokens are drawn at random, never chosen, so a fast hash is enough."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def _all_tokens(access: dict[str, Any]) -> dict[str, str]:
    return {**access["tokens"], **access[_READ_ONLY]}


class Access:
    """Reads its file at every check, so that a change holds at once."""

    def __init__(self, fleet: FleetFolder) -> None:
        self._store, self._path = fleet.store, fleet.path / "access.json"
        self.password_path = fleet.path / PASSWORD_FILE

    def new_password(self) -> None:
        password = secrets.token_urlsafe(15)
        with self._editing("made a new password", self.password_path) as access:
            access["password"] = _digest(password)
            write_private(self.password_path, password + "\n")

    def new_token(self, name: str, *, read_only: bool = False) -> str:
        if not re.fullmatch(r"[\w.-]{1,40}", name):
            raise InputError(
                f"{name!r} cannot name a token. Use up to 40 letters, digits, . - or _."
            )
        token = secrets.token_urlsafe(32)
        with self._editing(f"made the {'read-only ' * read_only}token {name}") as access:
            if name in _all_tokens(access):
                raise InputError(
                    f"a token is already named {name!r}. Revoke it, or use another name."
                )
            access[_READ_ONLY if read_only else "tokens"][name] = _digest(token)
        return token

    def revoke_token(self, name: str) -> None:
        with self._editing(f"revoked the token {name}") as access:
            if not (access["tokens"].pop(name, None) or access[_READ_ONLY].pop(name, None)):
                raise InputError(f"no token is named {name!r}. `thermoflock access` lists them.")

    def token_names(self) -> list[str]:
        return sorted(_all_tokens(self._read()))

    def may_write(self, name: str) -> bool:
        return name in self._read()["tokens"]

    def password_mark(self) -> str:
        """Kept in a session, which therefore ends when the password changes."""
        return _digest(self._read()["password"])

    def is_password(self, password: str) -> bool:
        return hmac.compare_digest(self._read()["password"], _digest(password.strip()))

    def token_owner(self, token: str) -> str | None:
        digest, tokens = _digest(token), _all_tokens(self._read())
        return next((name for name in tokens if hmac.compare_digest(tokens[name], digest)), None)

    def _read(self) -> dict[str, Any]:
        if not self._path.exists():
            return {"password": "", "tokens": {}, _READ_ONLY: {}}
        with reading_document(self._path, _FORMAT) as document:
            return {
                "password": str(document["password"]),
                "tokens": dict(document["tokens"]),
                _READ_ONLY: dict(document.get(_READ_ONLY, {})),
            }

    @contextmanager
    def _editing(self, action: str, *written_too: Path) -> Iterator[dict[str, Any]]:
        with self._store.writing() as database:
            access = self._read()
            yield access
            write_document(self._path, _FORMAT, access)
            note_command(database, action)
            database.keep(self._path, *written_too)
