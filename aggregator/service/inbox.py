"""The folders into which prices and forecasts are dropped. Files are read and left in place."""

import hashlib
import json
import time
from pathlib import Path
from typing import Any

from aggregator.errors import InputError
from aggregator.inputs.sheets import MAX_FILE_BYTES
from aggregator.service.alerts import Alerts
from aggregator.service.feeds import FILE_KINDS, Feeds
from aggregator.service.state import SET_STATE, read_state
from aggregator.service.store import Store

_SETTLE_S = 1.0
"""A file changed more lately than this may still be being written."""
_UNFINISHED = (".tmp", ".part", ".crdownload", "~")


def make_inbox(fleet_path: Path) -> None:
    for kind in FILE_KINDS:
        (fleet_path / "inbox" / kind).mkdir(parents=True, exist_ok=True)


class Inbox:
    def __init__(self, fleet_path: Path, store: Store, feeds: Feeds, alerts: Alerts) -> None:
        make_inbox(fleet_path)
        self._folder, self._store, self._feeds, self._alerts = (
            fleet_path / "inbox",
            store,
            feeds,
            alerts,
        )
        # Remembered across restarts: read again, an old file would undo a later upload.
        # Each has its time of change, its size and its digest.
        self._read: dict[str, list[Any]] = read_state(store, "inbox") or {}
        self._refused: dict[str, list[int]] = {}

    def retry(self) -> None:
        """After a change of the configuration, which may be what a file was refused for."""
        self._refused = {name: [] for name in self._refused}

    def scan(self) -> None:
        present = {}
        for kind in FILE_KINDS:
            for path in (self._folder / kind).glob("[!.~]*"):
                if path.is_file() and not path.name.endswith(_UNFINISHED):
                    status = path.stat()
                    present[f"{kind}/{path.name}"] = [status.st_mtime_ns, status.st_size]
        for name in self._refused.keys() - present:
            del self._refused[name]
            self._alerts.set(f"file {name}", None)
        read = {name: mark for name, mark in self._read.items() if name in present}
        # Oldest first, so that the newest file has the last word.
        for name, mark in sorted(present.items(), key=lambda item: item[1]):
            settled = abs(time.time() - mark[0] / 1e9) > _SETTLE_S
            known = read.get(name, [])
            new = settled and mark not in (known[:2], self._refused.get(name))
            if new and (digest := self._take(name, mark, known[2:])):
                read[name] = [*mark, digest]
        if read != self._read:
            # Not logged, because a restored folder has the files of its backup.
            with self._store.writing_unlogged() as database:
                database.execute(SET_STATE, ("inbox", json.dumps(read)))
            self._read = read

    def _take(self, name: str, mark: list[int], known: list[str]) -> str | None:
        """The file's digest, unless it is refused. A copy of what was read is not read again."""
        try:
            with (self._folder / name).open("rb") as file:
                # One that is too large is about to be refused.
                small = mark[1] <= MAX_FILE_BYTES
                digest = hashlib.file_digest(file, "sha256").hexdigest() if small else ""
            if digest not in known:
                self._feeds.ingest(name.partition("/")[0], self._folder / name, "inbox")
        except (InputError, OSError) as error:
            self._refused[name] = mark
            self._alerts.set(f"file {name}", f"{error} The last good values stay in use.")
            return None
        self._refused.pop(name, None)
        self._alerts.set(f"file {name}", None)
        return digest
