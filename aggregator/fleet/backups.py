"""Copy a fleet's folder while it is served, and put a copy back."""

import fcntl
import json
import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from datetime import UTC, datetime
from itertools import count
from pathlib import Path

from aggregator.errors import InputError, RunError
from aggregator.fleet import identity
from aggregator.fleet.collector_folder import is_collector
from aggregator.fleet.folder import KEYS_FILE, STORE_FILE, FleetFolder
from aggregator.fleet.identity import Identity, check_owner
from aggregator.fleet.staging import settle_interrupted
from aggregator.storage.change_log import changes_folder
from aggregator.storage.key_values import CONFIG_DIGEST, IS_BACKUP, LOSS, SET_VALUE, write_value

_LOCK_FILE = "serve.lock"


@contextmanager
def serving(folder: Path) -> Iterator[None]:
    """Lock the folder, so that no other process serves or replaces it."""
    with ExitStack() as stack:
        # The lock beside the log holds even if the folder is replaced under a running service.
        for path in folder, changes_folder(folder):
            if not os.access(path, os.W_OK):
                continue
            lock = stack.enter_context((path / _LOCK_FILE).open("a"))
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"another aggregator is serving {folder}. Stop it first: two would sign "
                    "different signals for the same round."
                ) from None
        yield


def back_up(fleet: FleetFolder, out: Path) -> None:
    if out.exists() or out.resolve().is_relative_to(fleet.path.resolve()):
        raise InputError(f"--out {out} must be a new folder outside {fleet.path}.")
    FleetFolder.check_files(fleet.path)
    fleet.start_log()
    # If the log is missing or damaged, begin a new one: this backup needs only later changes.
    fleet.store.update_log(begin=True)
    with _partial(out) as partial:
        # The store is copied first, so that every device in the copied store has its files copied
        # too.
        (partial / STORE_FILE).touch(mode=0o600)
        with (
            fleet.store.reading() as database,
            closing(sqlite3.connect(partial / STORE_FILE, isolation_level=None)) as copy,
        ):
            database.backup(copy)
            copy.execute(SET_VALUE, (IS_BACKUP, json.dumps(True)))
        settle_interrupted(fleet, wait=True)
        _copy_files(fleet.path, partial, f"{STORE_FILE}*")
        partial.rename(out)
    # On a full disk the backup is still good.
    with suppress(RunError), fleet.store.writing() as database:
        write_value(database, LOSS, None)
        # The copy may have caught the file in mid-edit, so the service logs it again.
        write_value(database, CONFIG_DIGEST, None)


def restore(backup: Path, folder: Path, *, changes: bool = True) -> tuple[int, Path | None]:
    """Nothing is moved until the copy is whole and has caught up.

    Returns how many changes were replayed, and where the folder that was there has been put.
    """
    folder = folder.resolve()
    occupied = _check_places(backup, folder)
    with serving(folder), _partial(folder) as partial:
        if occupied and changes:
            _drain(folder, backup)
        _copy_files(backup, partial, f"{STORE_FILE}-shm")
        try:
            replayed = _prepare(partial, folder, changes)
        except (InputError, RunError) as error:
            raise type(error)(str(error).replace(str(partial), str(backup))) from None
        aside = _move_aside(folder) if occupied else None
        (folder / _LOCK_FILE).unlink(missing_ok=True)
        partial.rename(folder)
    if not changes:
        if (old_log := FleetFolder(folder, logged=False).log.path).exists():
            _move_aside(old_log)
        fleet = FleetFolder(folder)
        fleet.start_log()
        fleet.store.update_log(begin=True)
    return replayed, aside


def _drain(folder: Path, backup: Path) -> None:
    """Refuse a log that lacks changes which the present folder has."""
    try:
        present = FleetFolder(folder)
    except (InputError, RunError, OSError):
        return
    present.check_log_serves(backup)


def _prepare(partial: Path, folder: Path, changes: bool) -> int:
    FleetFolder.check_files(partial)
    fleet = FleetFolder(partial, log_of=folder, logged=changes)
    if changes:
        fleet.check_log_serves(partial)
    else:
        fleet.store.give_up_catching_up()
    return fleet.store.replayed


def _check_places(backup: Path, folder: Path) -> bool:
    """Whether `folder` has anything in it."""
    if not (backup / KEYS_FILE).exists():
        raise InputError(f"{backup} is not a backup of a fleet: it has no {KEYS_FILE}.")
    check_owner(backup / KEYS_FILE)
    if backup.resolve().is_relative_to(folder) or folder.is_relative_to(backup.resolve()):
        raise InputError(f"{backup} and --dir {folder} must be apart, neither inside the other.")
    if Path.cwd().is_relative_to(folder):
        raise InputError(f"{folder} is to be replaced, so run this from outside it.")
    if not (folder.exists() and any(path.name != _LOCK_FILE for path in folder.iterdir())):
        return False
    check_owner(folder)
    fleet = Identity.load(backup / identity.FILE).fleet
    try:
        same = Identity.load(folder / identity.FILE).fleet == fleet and not is_collector(folder)
    except (InputError, OSError):
        # A damaged fleet may be moved aside. A folder that is not a fleet's must be left alone.
        same = (folder / STORE_FILE).exists() or (folder / KEYS_FILE).exists()
    if not same:
        raise InputError(
            f"{folder} does not hold the fleet of which {backup} is a backup. Give another --dir, "
            "or move that folder away."
        )
    return True


def _move_aside(path: Path) -> Path:
    name = f"{path.name}.replaced-{datetime.now(UTC):%Y%m%d}"
    places = (path.with_name(f"{name}-{number}") for number in count(1))
    return path.rename(next(place for place in places if not place.exists()))


@contextmanager
def _partial(out: Path) -> Iterator[Path]:
    """A folder beside `out`, which is deleted unless the block renames it."""
    partial = out.with_name(out.name + ".partial")
    try:
        partial.mkdir(mode=0o700, parents=True)
    except FileExistsError:
        raise InputError(f"{partial} is being written, or was left over. Delete it.") from None
    try:
        yield partial
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _copy_files(folder: Path, into: Path, pattern_to_skip: str) -> None:
    passing = shutil.ignore_patterns(pattern_to_skip, "sessions*", "*.lock", ".*")

    def skipped(where: str, names: list[str]) -> set[str]:
        return passing(where, names) | {name for name in names if not Path(where, name).exists()}

    try:
        shutil.copytree(folder, into, ignore=skipped, dirs_exist_ok=True)
    except shutil.Error as error:
        source, _, cause = error.args[0][0]
        raise RunError(f"{source} could not be copied: {cause}") from None
    into.chmod(0o700)
