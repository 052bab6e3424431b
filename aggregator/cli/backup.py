"""`thermoflock backup`: a consistent copy of a fleet's folder, also while it is being served."""

from pathlib import Path

import click

from aggregator.cli.folder import folder_option, open_fleet
from aggregator.cli.output import note
from aggregator.fleet.backups import back_up


@click.command()
@folder_option
@click.option("--out", type=click.Path(path_type=Path), required=True, help="A new folder.")
def backup(folder: Path, out: Path) -> None:
    """Copy a fleet, secrets and all. `restore` puts the copy back."""
    fleet = open_fleet(folder, warn=False)
    trouble = fleet.log_trouble()
    back_up(fleet, out)
    if warning := fleet.log_warning():
        note(warning)
    elif trouble:
        note(f"a new log of changes is begun, which older backups cannot use. Before: {trouble}.")
    click.echo(f"Copied the fleet to {out}.")
