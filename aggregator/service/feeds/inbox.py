"""The folders into which prices and forecasts are dropped. Files are read and left in place."""

import hashlib
import os
import time
from collections import deque
from contextlib import suppress
from pathlib import Path

from aggregator.errors import InputError
from aggregator.inputs.tables.sheets import MAX_FILE_BYTES
from aggregator.service.alerts import Alerts
from aggregator.service.feeds.plausibility import IN_USE
from aggregator.service.feeds.stored import FILE_KINDS, Feeds
from aggregator.storage.key_values import INBOX_IS_OLD, write_value
from aggregator.storage.store import Store, read_value

_SETTLE_S = 1.0
"""A file changed more lately than this may still be being written."""
_MOST_DIGESTS = 2000
_DOUBTS = "inbox doubts 1"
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
        self._read: dict[str, list[int]] = read_value(store, "inbox") or {}
        self._digests = deque[str](read_value(store, "inbox digests") or (), _MOST_DIGESTS)
        self._is_old = bool(read_value(store, INBOX_IS_OLD))
        self._refused: dict[str, list[int]] = {}
        self._doubts: dict[str, tuple[str, float]] = read_value(store, _DOUBTS) or {}
        """Of the files that are in use: the alert's text, and when it ends."""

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
        if self._is_old:
            # A restore brought these files back, perhaps with new modification times. They were
            # read before, and reading them again would overwrite newer values.
            read |= {
                name: mark for name, mark in present.items() if self._digest(name) in self._digests
            }
        doubts = dict(self._doubts)
        # Oldest first, so that the newest file has the last word.
        for name, mark in sorted(present.items(), key=lambda item: item[1]):
            settled = abs(time.time() - mark[0] / 1e9) > _SETTLE_S
            if (
                settled
                and mark not in (read.get(name), self._refused.get(name))
                and self._take(name, mark)
            ):
                read[name] = mark
        now_s = self._feeds.now_s()
        self._doubts = {
            name: doubt
            for name, doubt in self._doubts.items()
            if name in present and doubt[1] > now_s
        }
        self._alerts.set_all("doubt ", {name: text for name, (text, _) in self._doubts.items()})
        if read != self._read or doubts != self._doubts or self._is_old:
            with self._store.writing() as database:
                write_value(database, "inbox", read)
                write_value(database, "inbox digests", list(self._digests))
                write_value(database, _DOUBTS, self._doubts)
                write_value(database, INBOX_IS_OLD, False)
            self._read, self._is_old = read, False

    def _take(self, name: str, mark: list[int]) -> bool:
        try:
            self._ingest(name)
        except (InputError, OSError) as error:
            self._refused[name] = mark
            self._alerts.set(f"file {name}", f"{error} The last good values stay in use.")
            return False
        if (digest := self._digest(name)) and digest not in self._digests:
            self._digests.append(digest)
        self._refused.pop(name, None)
        self._alerts.set(f"file {name}", None)
        return True

    def _ingest(self, name: str) -> None:
        """Nobody is there to see a warning, so what is most likely wrong is not stored."""
        feeds, kind, path = self._feeds, name.partition("/")[0], self._folder / name
        content = feeds.read(kind, path, feeds.config.inputs)
        doubts = feeds.doubts(content)
        text = f"{path}: " + " ".join(f"{doubt.text}." for doubt in doubts)
        if any(doubt.contradiction for doubt in doubts):
            raise InputError(f"{text} If it is right, upload it and delete it here.")
        feeds.store_file(kind, path, content, "inbox")
        self._doubts.pop(name, None)
        if doubts:
            text += f" {IN_USE} If it is right, deleting the file ends this alert."
            self._doubts[name] = text, max(doubt.until_s for doubt in doubts)

    def _digest(self, name: str) -> str | None:
        """Of its name and its content. None if it cannot be read."""
        path = self._folder / name
        with suppress(OSError), path.open("rb") as file:
            if path.stat().st_size <= MAX_FILE_BYTES:
                content = hashlib.file_digest(file, "sha256").digest()
                return hashlib.sha256(os.fsencode(name) + content).hexdigest()[:16]
        return None
