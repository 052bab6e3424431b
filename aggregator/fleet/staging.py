"""A change to both the store and the files of a fleet, made whole or not at all.

New files are written to a staging folder, whose name is committed with the change's rows. They are
then moved into place. After a crash, the store therefore says whether the folder that is left
should be moved into place or deleted.
"""

import fcntl
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from aggregator.fleet.folder import KEYS_FILE, FleetFolder
from aggregator.fleet.permissions import write_broker_settings
from aggregator.storage.audit_trail import note_action
from aggregator.storage.key_values import write_value
from aggregator.storage.store import read_value
from aggregator.storage.transaction import Transaction

_PREFIX = ".staged-"
_COMMITTED = "staged change 1"
"""The name of the last staging folder to be committed, and the folders that its change deletes."""
_FINISHED = "finished a change that was interrupted after it had been stored"
_DISCARDED = "discarded a change that was interrupted before it had been stored"


class StagedChange:
    def __init__(self, fleet: FleetFolder, database: Transaction, folder: Path) -> None:
        self.database = database
        self.deleted: list[Path] = []
        """Folders to delete once the change is committed."""
        self._fleet, self._folder = fleet, folder

    def staged(self, path: Path) -> Path:
        """Where to write what is to be at this path of the fleet's folder."""
        return self._folder / path.relative_to(self._fleet.path)

    def _record(self) -> None:
        for path in self._folder.rglob("*"):
            if path.is_file():
                final = self._fleet.path / path.relative_to(self._folder)
                self.database.keep_as(final, path.read_bytes())
        self.database.forget(*self.deleted)
        deleted = [path.relative_to(self._fleet.path).as_posix() for path in self.deleted]
        write_value(self.database, _COMMITTED, [self._folder.name, deleted])


@contextmanager
def changing(fleet: FleetFolder) -> Iterator[StagedChange]:
    """When the block ends, its rows, its files and the broker's settings are all in place."""
    with _locked(fleet):
        _settle_interrupted(fleet)
        folder = Path(tempfile.mkdtemp(dir=fleet.path, prefix=_PREFIX))
        try:
            with fleet.store.writing() as database:
                yield (change := StagedChange(fleet, database, folder))
                if any(database.content):
                    change._record()
        finally:
            _settle(fleet, folder)


def settle_interrupted(fleet: FleetFolder, *, wait: bool = False) -> list[str]:
    """Finish or discard what a crash left. Returns what was done, as the audit trail has it.

    A change that is being made is left alone, or with `wait`, waited for.
    """
    if not any(fleet.path.glob(f"{_PREFIX}*")):
        return []
    try:
        with _locked(fleet, wait):
            return _settle_interrupted(fleet)
    except BlockingIOError:
        return []


def note_repair(fleet: FleetFolder, database: Transaction, action: str) -> None:
    note_action(database, fleet.store.clock.now_s(), "repair", action)


@contextmanager
def _locked(fleet: FleetFolder, wait: bool = True) -> Iterator[None]:
    """Taken before the store's lock, and held until the files are in place."""
    with (fleet.path / KEYS_FILE).open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        yield


def _settle_interrupted(fleet: FleetFolder) -> list[str]:
    actions = []
    for folder in list(fleet.path.glob(f"{_PREFIX}*")):
        actions.append(_FINISHED if _settle(fleet, folder) else _DISCARDED)
        with fleet.store.writing() as database:
            note_repair(fleet, database, actions[-1])
    return actions


def _settle(fleet: FleetFolder, folder: Path) -> bool:
    """Whether its change was committed. Every step can be repeated."""
    name, deleted = read_value(fleet.store, _COMMITTED) or (None, [])
    if committed := name == folder.name:
        _move_into(folder, fleet.path)
        write_broker_settings(fleet)
        for each in deleted:
            shutil.rmtree(fleet.path / each, ignore_errors=True)
    shutil.rmtree(folder)
    return committed


def _move_into(source: Path, target: Path) -> None:
    for path in sorted(source.iterdir()):
        if path.is_dir() and (target / path.name).is_dir():
            _move_into(path, target / path.name)
        else:
            shutil.move(path, target / path.name)
