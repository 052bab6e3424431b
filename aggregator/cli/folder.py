"""A command's way into a fleet's folder, or a collector's."""

from pathlib import Path

import click

from aggregator.cli.output import note
from aggregator.errors import InputError, RunError
from aggregator.fleet.collector_folder import is_collector
from aggregator.fleet.folder import FleetFolder
from aggregator.fleet.permissions import write_broker_settings
from aggregator.fleet.repair import repair

folder_option = click.option(
    "--dir",
    "folder",
    type=click.Path(file_okay=False, path_type=Path),
    default="fleet",
    show_default=True,
    help="The folder of the fleet, or of a collector that is run apart.",
)
COHORT = click.IntRange(1, 65_535)
RELOAD = (
    "the embedded broker follows by itself. Any other has to reload its settings, which "
    "broker.reload_command can do."
)


def open_fleet(folder: Path, *, warn: bool = True) -> FleetFolder:
    if is_collector(folder):
        raise InputError(
            f"{folder} is a collector's folder, and this command is for a fleet's. A collector's "
            "is backed up by copying it."
        )
    fleet = FleetFolder(folder)
    if fleet.store.replayed:
        note(f"this folder was behind its log. Changes replayed: {fleet.store.replayed:,}.")
        write_broker_settings(fleet)
    try:
        for action in repair(fleet):
            note(f"{action}. `thermoflock enroll --list` shows who is enrolled.")
    except (InputError, RunError, OSError) as error:
        note(f"a change that was left half done could not be repaired: {error}")
    if warn and (warning := fleet.log_warning()):
        note(warning)
    return fleet
