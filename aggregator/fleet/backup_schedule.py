"""A backup each day, of which the latest few are kept."""

import shutil
from datetime import date
from pathlib import Path

from aggregator.errors import RunError
from aggregator.fleet.backups import back_up
from aggregator.fleet.folder import FleetFolder


def scheduled_backups(fleet: FleetFolder, folder: Path) -> list[Path]:
    """Oldest first. Other fleets' backups, and those taken by hand, have other names."""
    return sorted(folder.glob(f"{_prefix(fleet)}????-??-??"))


def ensure_backup(fleet: FleetFolder, folder: Path, day: date, keep: int) -> None:
    """Take that day's, unless it is there. Older ones are deleted only once it is whole."""
    out = folder / f"{_prefix(fleet)}{day}"
    if out.exists():
        return
    # It is never made here: it may be on a disk that is away.
    if not folder.is_dir():
        raise RunError(f"{folder} is missing.")
    for left_over in folder.glob(f"{_prefix(fleet)}????-??-??.partial"):
        shutil.rmtree(left_over)
    back_up(fleet, out)
    # If there are later ones, either their clock was wrong or this one is. They are left alone.
    others = [path for path in scheduled_backups(fleet, folder) if path < out]
    for old in others[: max(len(others) - (keep - 1), 0)]:
        shutil.rmtree(old)


def _prefix(fleet: FleetFolder) -> str:
    return f"thermoflock-{fleet.identity.fleet[:8]}-"
