"""The dashboard's shared password and the API's tokens. Only hashes are stored."""

import hashlib
import hmac
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from aggregator.errors import InputError
from aggregator.fleet.accounts import ADMINISTRATOR, OPERATOR, VIEWER, Accounts, suggested_password
from aggregator.fleet.folder import FleetFolder
from aggregator.storage.audit_trail import COMMAND_LINE, note_action
from aggregator.storage.private_files import reading_document, write_document, write_private

PASSWORD_FILE = "dashboard-password.txt"
_FORMAT = "thermoflock access"
_TOKENS = {VIEWER: "read_only_tokens", OPERATOR: "operator_tokens", ADMINISTRATOR: "tokens"}
"""Kept apart, so that a version which does not know of a role refuses its tokens."""


def digest_of(secret: str) -> str:
    """Shared passwords, tokens and sessions are drawn at random, so a fast hash is enough."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def _all_tokens(access: dict[str, Any]) -> dict[str, str]:
    return {name: digest for key in _TOKENS.values() for name, digest in access[key].items()}


class Access:
    """Reads its file at every check, so that a change holds at once."""

    def __init__(self, fleet: FleetFolder) -> None:
        self._store, self._path = fleet.store, fleet.path / "access.json"
        self.password_path, self._accounts = fleet.path / PASSWORD_FILE, Accounts(fleet)

    def new_password(self) -> None:
        password = suggested_password()
        with self._editing("made a new password", COMMAND_LINE, self.password_path) as access:
            access["password"] = digest_of(password)
            write_private(self.password_path, password + "\n")

    def has_password(self) -> bool:
        return bool(self._read()["password"])

    def turn_off_password(self, who: str = COMMAND_LINE) -> None:
        if not self.has_password():
            return
        if all(each.role != ADMINISTRATOR for each in self._accounts.listed()):
            raise InputError("the shared password is the only way in. Add an administrator first.")
        with self._editing("turned the shared password off", who, self.password_path) as access:
            access["password"] = ""
            write_private(self.password_path, "The shared password is turned off.\n")

    def new_token(self, name: str, *, read_only: bool = False, role: str = ADMINISTRATOR) -> str:
        if not re.fullmatch(r"[\w.-]{1,40}", name):
            raise InputError(
                f"{name!r} cannot name a token. Use up to 40 letters, digits, . - or _."
            )
        token, role = secrets.token_urlsafe(32), VIEWER if read_only else role
        kind = {VIEWER: "read-only ", OPERATOR: "operator's "}.get(role, "")
        with self._editing(f"made the {kind}token {name}") as access:
            if name in _all_tokens(access):
                raise InputError(
                    f"a token is already named {name!r}. Revoke it, or use another name."
                )
            access[_TOKENS[role]][name] = digest_of(token)
        return token

    def revoke_token(self, name: str, who: str = COMMAND_LINE) -> None:
        with self._editing(f"revoked the token {name}", who) as access:
            if not any(access[key].pop(name, None) for key in _TOKENS.values()):
                raise InputError(f"no token is named {name!r}. `thermoflock access` lists them.")

    def token_names(self) -> list[str]:
        return sorted(_all_tokens(self._read()))

    def token_roles(self) -> dict[str, str]:
        access = self._read()
        return dict(sorted((name, role) for role, key in _TOKENS.items() for name in access[key]))

    def may_write(self, name: str) -> bool:
        return self.token_roles().get(name, VIEWER) != VIEWER

    def password_mark(self) -> str:
        """Kept in a session, which therefore ends when the password changes."""
        return digest_of(self._read()["password"])

    def is_password(self, password: str) -> bool:
        return hmac.compare_digest(self._read()["password"], digest_of(password.strip()))

    def token_owner(self, token: str) -> str | None:
        digest, tokens = digest_of(token), _all_tokens(self._read())
        return next((name for name in tokens if hmac.compare_digest(tokens[name], digest)), None)

    def _read(self) -> dict[str, Any]:
        access: dict[str, Any] = {"password": ""} | {key: {} for key in _TOKENS.values()}
        if self._path.exists():
            with reading_document(self._path, _FORMAT) as document:
                access |= {key: dict(document.get(key, {})) for key in _TOKENS.values()}
                access |= {"password": str(document["password"]), "tokens": {**document["tokens"]}}
        return access

    @contextmanager
    def _editing(
        self, action: str, who: str = COMMAND_LINE, *written_too: Path
    ) -> Iterator[dict[str, Any]]:
        with self._store.writing() as database:
            access = self._read()
            yield access
            write_document(self._path, _FORMAT, access)
            note_action(database, self._store.clock.now_s(), who, action)
            database.keep(self._path, *written_too)
