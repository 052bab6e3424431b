"""`thermoflock revoke`: shut devices out."""

from pathlib import Path

import click

from aggregator.cli.folder import RELOAD, folder_option, open_fleet
from aggregator.cli.output import note
from aggregator.errors import InputError
from aggregator.fleet import enrolment
from aggregator.fleet.collector_folder import CollectorFolder, device_numbers, is_collector


@click.command()
@click.argument("names", nargs=-1, required=True)
@folder_option
def revoke(names: tuple[str, ...], folder: Path) -> None:
    """Shut devices out for good, by name or number. A collector knows only numbers."""
    if is_collector(folder):
        collector, devices = CollectorFolder(folder), device_numbers(names)
        if strangers := set(devices) - collector.roster():
            raise InputError(f"device {min(strangers)} is not on this collector's roster.")
        collector.revoke(devices)
    else:
        fleet = open_fleet(folder)
        devices = enrolment.revoke(fleet, names)
        if fleet.identity.split:
            note("have the collector's operator revoke the same numbers.")
        note(RELOAD)
    click.echo(f"Revoked {', '.join(map(str, devices))}.")
