"""Copy a fleet's folder while it is served, and put a copy back."""

import fcntl
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path

from aggregator.errors import InputError
from aggregator.fleet import identity
from aggregator.fleet.folder import LOSS, FleetFolder
from aggregator.fleet.identity import Identity
from aggregator.service.change_log import changes_folder
from aggregator.service.state import read_state, write_state


@contextmanager
def serving(folder: Path) -> Iterator[None]:
    """Be the only one to serve this folder, or to replace it."""
    with ExitStack() as stack:
        # The lock beside the log holds even if the folder is replaced under a running service.
        for path in filter(Path.is_dir, (folder, changes_folder(folder))):
            lock = stack.enter_context((path / "serve.lock").open("a"))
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
    fleet.start_log()
    if read_state(fleet.store, LOSS):
        with fleet.store.writing() as database:
            write_state(database, LOSS, None)
    with _copy(fleet, out) as partial:
        partial.rename(out)


def restore(backup: Path, folder: Path) -> tuple[FleetFolder, Path | None]:
    """The fleet, caught up with its log, and where the folder that was there has been put."""
    source, folder, aside = FleetFolder(backup), folder.resolve(), None
    if backup.resolve().is_relative_to(folder) or folder.is_relative_to(backup.resolve()):
        raise InputError(f"{backup} and --dir {folder} must be apart, neither inside the other.")
    if folder.exists() and any(folder.iterdir()):
        _check_is_same_fleet(source, folder)
        aside = folder.with_name(f"{folder.name}.replaced-{datetime.now(UTC):%Y%m%dT%H%M%SZ}")
    with serving(folder), _copy(source, folder) as partial:
        if aside:
            folder.rename(aside)
        elif folder.exists():
            (folder / "serve.lock").unlink()
        partial.rename(folder)
        return FleetFolder(folder), aside


def _check_is_same_fleet(source: FleetFolder, folder: Path) -> None:
    try:
        same = Identity.load(folder / identity.FILE).fleet == source.identity.fleet
    except (InputError, OSError):
        # Damage is what a restore is for. Anything else is not ours to move.
        same = (folder / source.store.path.name).exists() or (folder / "keys.json").exists()
    if not same:
        raise InputError(
            f"{folder} does not hold the fleet of which {source.path} is a backup. Give another "
            "--dir, or move that folder away."
        )


@contextmanager
def _copy(fleet: FleetFolder, out: Path) -> Iterator[Path]:
    """A consistent copy beside `out`, which is deleted unless the block renames it."""
    store, partial = fleet.store, out.with_name(out.name + ".partial")
    try:
        partial.mkdir(mode=0o700, parents=True)
    except FileExistsError:
        raise InputError(f"{partial} is being written, or was left over. Delete it.") from None
    try:
        # The store goes first: a device that it knows then has its files in the copy too.
        (partial / store.path.name).touch(mode=0o600)
        with (
            store.reading() as database,
            closing(sqlite3.connect(partial / store.path.name)) as copy,
        ):
            database.backup(copy)
        passing = shutil.ignore_patterns(f"{store.path.name}*", "sessions*", "*.lock", ".*")
        shutil.copytree(fleet.path, partial, ignore=passing, dirs_exist_ok=True)
        yield partial
    finally:
        shutil.rmtree(partial, ignore_errors=True)
