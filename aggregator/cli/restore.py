"""`thermoflock restore`: put a backup in place, with all that was done since it was taken."""

from pathlib import Path

import click

from aggregator.cli.folder import folder_option, open_fleet
from aggregator.cli.output import note
from aggregator.fleet import backups
from aggregator.fleet.folder import FleetFolder
from aggregator.fleet.permissions import write_broker_settings
from aggregator.service.config import FILE
from aggregator.service.setting_up import write_unit


@click.command()
@click.argument("backup", type=click.Path(exists=True, file_okay=False, path_type=Path))
@folder_option
@click.option("--without-changes", is_flag=True, help="Lose all that was done since the backup.")
def restore(backup: Path, folder: Path, without_changes: bool) -> None:
    """Copy BACKUP to the fleet's folder, and replay what was logged after it was taken.

    A folder that is there is moved aside, and BACKUP stays as it is.
    """
    replayed, aside = backups.restore(backup, folder, changes=not without_changes)
    # First, or their age would be taken for a change that was left half done.
    write_broker_settings(FleetFolder(folder))
    if write_unit(open_fleet(folder)):
        note("thermoflock.service is written anew, for this folder.")
    if aside:
        note(f"what was there is now in {aside}. It holds secrets: delete it when all is well.")
        configs = aside / FILE, folder / FILE
        if len({path.read_bytes() for path in configs if path.exists()}) > 1:
            note(f"{aside / FILE} differs from the restored one. Copy it back if it is right.")
    click.echo(f"Restored {folder}. Changes replayed: {replayed:,}.")
