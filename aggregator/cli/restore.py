"""`thermoflock restore`: put a backup in place, with all that was done since it was taken."""

from pathlib import Path

import click

from aggregator.cli.folder import folder_option
from aggregator.cli.output import note
from aggregator.fleet import backups
from aggregator.fleet.folder import LOSS_REMEDY
from aggregator.fleet.permissions import write_broker_settings


@click.command()
@click.argument("backup", type=click.Path(exists=True, file_okay=False, path_type=Path))
@folder_option
def restore(backup: Path, folder: Path) -> None:
    """Copy BACKUP to the fleet's folder, and replay what was logged after it was taken.

    A folder that is there is moved aside, and BACKUP stays as it is.
    """
    fleet, aside = backups.restore(backup, folder)
    write_broker_settings(fleet)
    if aside:
        note(f"what was there is now in {aside}. It holds secrets: delete it when all is well.")
    if fleet.store.log_error:
        note(f"{fleet.store.log_error}. Mend that and restore again, or else: {LOSS_REMEDY}")
    elif not fleet.log.path.exists():
        note(
            f"there is no {fleet.log.path}, so what was done since the backup is lost. Put "
            f"{fleet.log.path.parent.name} there and restore again, or else: {LOSS_REMEDY}"
        )
    click.echo(f"Restored {folder}. Changes replayed: {fleet.store.caught_up.replayed:,}.")
