"""The people who may use the dashboard, each with a name and a role."""

import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

from werkzeug.security import check_password_hash, generate_password_hash

from aggregator.errors import InputError
from aggregator.fleet.folder import FleetFolder
from aggregator.storage.audit_trail import note_action
from aggregator.storage.basis import basis_of, require_basis
from aggregator.storage.private_files import reading_document, write_document

VIEWER, OPERATOR, ADMINISTRATOR = ROLES = "viewer", "operator", "administrator"
"""Each may do all that those before it may."""
SHORTEST_PASSWORD, LONGEST_PASSWORD = 12, 200
_MOST_ACCOUNTS = 1000
_FORMAT = "thermoflock accounts"
_NOT_PEOPLE = "dashboard", "inbox", "openadr", "repair", "restore"
"""The audit trail's other names of one word."""


class Account(NamedTuple):
    name: str
    role: str
    password_hash: str | None = None
    """None for a person who signs in only by OpenID Connect."""
    subject: str | None = None
    """The provider, and its own lasting id for the person, from their first sign-in."""
    mark: str = ""
    """Each session has a copy, so a new mark ends them all, whichever process makes it."""

    @property
    def basis(self) -> str:
        return basis_of(self.role, self.mark)

    def has_password(self, password: str) -> bool:
        """It takes as long with no password set, so that names cannot be found by timing."""
        return check_password_hash(self.password_hash or _decoy(), _as_text(password))


class Accounts:
    """Reads its file at every check, so that a change holds at once.

    A change that is already so does nothing. A `basis` is that of the account as it was seen.
    """

    def __init__(self, fleet: FleetFolder) -> None:
        self._store, self._path = fleet.store, fleet.path / "accounts.json"

    def listed(self) -> list[Account]:
        return sorted(self._read().values())

    def find(self, name: str) -> Account | None:
        return self._read().get(_key(name))

    def get(self, name: str) -> Account:
        if not (account := self.find(name)):
            raise InputError(f"no account is named {name[:100]!r}.")
        return account

    def add(self, name: str, role: str, password: str | None, who: str) -> None:
        name = _key(name)
        if not re.fullmatch(r"\w[\w.@+'-]{0,99}", name):
            raise InputError("name: give one word or an e-mail address, of up to 100 characters.")
        if name in _NOT_PEOPLE:
            raise InputError(f"name: the audit trail uses {name!r} for something else.")
        new = Account(name, _known(role), _hashed(password), mark=secrets.token_hex(8))
        with self._editing(who, f"added the account {name}, as {role}") as accounts:
            old = accounts.setdefault(name, new)
            if old is not new and not (old.role == role and _same_password(old, password)):
                raise InputError(f"name: {name} has an account already.")
            if len(accounts) > _MOST_ACCOUNTS:
                raise InputError(f"there are {_MOST_ACCOUNTS:,} accounts already. Remove some.")

    def set_role(self, name: str, role: str, who: str, basis: str | None = None) -> None:
        with self._editing(who, f"changed the role of {_key(name)} to {_known(role)}") as accounts:
            if (old := self.get(name)).role != role:
                _require(basis, old)
                accounts[old.name] = old._replace(role=role)

    def set_password(self, name: str, password: str, who: str, basis: str | None = None) -> None:
        """It ends the account's sessions."""
        if self.get(name).has_password(password):
            return
        password_hash = _hashed(password)
        with self._editing(who, f"changed the password of {_key(name)}") as accounts:
            _require(basis, old := self.get(name))
            accounts[old.name] = old._replace(
                password_hash=password_hash, mark=secrets.token_hex(8)
            )

    def end_sessions(self, name: str, who: str) -> None:
        with self._editing(who, f"signed {_key(name)} out everywhere") as accounts:
            accounts[_key(name)] = self.get(name)._replace(mark=secrets.token_hex(8))

    def remove(self, name: str, who: str, basis: str | None = None) -> None:
        with self._editing(who, f"removed the account {_key(name)}") as accounts:
            if old := accounts.pop(_key(name), None):
                _require(basis, old)

    def by_password(self, name: str, password: str) -> Account | None:
        account = self.find(name)
        return account if (account or Account("", VIEWER)).has_password(password) else None

    def by_provider(self, name: str, subject: str) -> Account:
        """A provider may give a name to someone else later, but never a subject."""
        if not (account := self.find(name)):
            raise InputError(f"{name[:100]} has no account here. Ask an administrator for one.")
        if account.subject is None:
            with self._editing(account.name, "first signed in by OpenID Connect") as accounts:
                account = accounts[account.name] = self.get(name)._replace(subject=subject)
        if account.subject != subject:
            raise InputError(
                f"the account {account.name} belongs to another person at the provider. An "
                "administrator can remove it and add it again."
            )
        return account

    def _read(self) -> dict[str, Account]:
        if not self._path.exists():
            return {}
        with reading_document(self._path, _FORMAT) as document:
            return {each["name"]: Account(**each) for each in document["accounts"]}

    @contextmanager
    def _editing(self, who: str, action: str) -> Iterator[dict[str, Account]]:
        with self._store.writing() as database:
            accounts = dict(before := self._read())
            yield accounts
            if accounts != before:
                rows = [each._asdict() for each in accounts.values()]
                write_document(self._path, _FORMAT, {"accounts": rows})
                note_action(database, self._store.clock.now_s(), who, action)
                database.keep(self._path)


def suggested_password() -> str:
    return secrets.token_urlsafe(15)


def _key(name: str) -> str:
    return name.strip().lower()


def _known(role: str) -> str:
    if role not in ROLES:
        raise InputError(f"role: give one of {', '.join(ROLES)}.")
    return role


def _require(basis: str | None, account: Account) -> None:
    require_basis(basis, account.basis, f"the account {account.name} has changed")


def _as_text(password: str) -> str:
    return password.strip().encode(errors="replace").decode()


def _hashed(password: str | None) -> str | None:
    """By scrypt, since people choose these."""
    if password is None:
        return None
    if not SHORTEST_PASSWORD <= len(password.strip()) <= LONGEST_PASSWORD:
        raise InputError(f"password: give {SHORTEST_PASSWORD} to {LONGEST_PASSWORD} characters.")
    return generate_password_hash(_as_text(password))


def _same_password(account: Account, password: str | None) -> bool:
    return account.password_hash is None if password is None else account.has_password(password)


@cache
def _decoy() -> str:
    return generate_password_hash(suggested_password())
