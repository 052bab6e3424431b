"""`thermoflock backup`: a consistent copy of a fleet's folder, also while it is being served."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import click

from aggregator.cli.folder import folder_option
from aggregator.errors import InputError
from aggregator.fleet.folder import FleetFolder


@click.command()
@folder_option
@click.option("--out", type=click.Path(path_type=Path), required=True, help="A new folder.")
def backup(folder: Path, out: Path) -> None:
    """Copy a fleet, secrets and all. To restore it, serve the copy or move it into place."""
    store = FleetFolder(folder).store
    if out.exists() or out.resolve().is_relative_to(folder.resolve()):
        raise InputError(f"--out {out} must be a new folder outside {folder}.")
    partial = out.with_name(out.name + ".partial")
    partial.mkdir(mode=0o700, parents=True)
    try:
        # The store goes first: a device that it knows then has its files in the copy too.
        (partial / store.path.name).touch(mode=0o600)
        with (
            store.reading() as database,
            closing(sqlite3.connect(partial / store.path.name)) as copy,
        ):
            database.backup(copy)
        passing = shutil.ignore_patterns(f"{store.path.name}*", "sessions*", "*.lock", ".*")
        shutil.copytree(folder, partial, ignore=passing, dirs_exist_ok=True)
        partial.rename(out)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    click.echo(f"Copied the fleet to {out}.")
