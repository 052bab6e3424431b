"""Who is signed in. A cookie only names a session, so the server can end any of them."""

import json
import logging
import secrets
import threading
import time
from typing import NamedTuple

from aggregator.errors import RunError
from aggregator.fleet.passwords import digest_of
from aggregator.storage.key_values import SESSIONS, SET_VALUE
from aggregator.storage.store import Store, read_value

_log = logging.getLogger(__name__)
LIFE_S = 12 * 3600
_MOST_EACH, _VERSION = 20, 1


class Session(NamedTuple):
    name: str
    """Of its account. It is empty for the shared password."""
    mark: str
    """That of the account or the password, as the session began."""
    started_s: float


class Sessions:
    """The store has a copy, for a restart. On a full disk people can still sign in and out."""

    def __init__(self, store: Store) -> None:
        self._store, self._lock = store, threading.Lock()
        kept = read_value(store, SESSIONS)
        if not kept or kept["version"] != _VERSION:
            kept = {"cookie_key": secrets.token_hex(32), "sessions": {}}
        self.cookie_key: str = kept["cookie_key"]
        self._sessions = {digest: Session(*each) for digest, each in kept["sessions"].items()}

    def begin(self, name: str, mark: str) -> str:
        """Gives the secret for its cookie. One of too many ends that person's oldest."""
        secret = secrets.token_urlsafe(32)
        with self._lock:
            live = {digest: each for digest, each in self._sessions.items() if _is_live(each)}
            own = [digest for digest, each in live.items() if each.name == name]
            for digest in own[: 1 - _MOST_EACH]:
                del live[digest]
            self._keep(live | {digest_of(secret): Session(name, mark, time.time())})
        return secret

    def find(self, secret: str) -> Session | None:
        session = self._sessions.get(digest_of(secret))
        return session if session and _is_live(session) else None

    def count(self, name: str, mark: str) -> int:
        return sum(each[:2] == (name, mark) and _is_live(each) for each in self._sessions.values())

    def end(self, secret: str) -> None:
        with self._lock:
            if digest_of(secret) in self._sessions:
                self._keep({k: v for k, v in self._sessions.items() if k != digest_of(secret)})

    def _keep(self, sessions: dict[str, Session]) -> None:
        self._sessions = sessions
        kept = {"version": _VERSION, "cookie_key": self.cookie_key, "sessions": sessions}
        try:
            with self._store.writing_unlogged() as database:
                database.execute(SET_VALUE, (SESSIONS, json.dumps(kept)))
        except RunError as error:
            _log.warning("sessions were not stored", extra={"fields": {"error": str(error)}})


def _is_live(session: Session) -> bool:
    # Either way, so that a session begun on a clock that was ahead does not last for longer.
    return abs(time.time() - session.started_s) < LIFE_S
