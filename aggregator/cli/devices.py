"""`thermoflock devices`: who is enrolled, and when each was last heard."""

import sys
import time
from pathlib import Path

import click

from aggregator.cli.folder import COHORT, folder_option, open_fleet
from aggregator.cli.inputs import FILE
from aggregator.cli.output import json_option, note, print_json
from aggregator.fleet import rollouts
from aggregator.fleet.device_list import STATES, DeviceList, Search, update_details
from aggregator.inputs.devices import details_of, read_devices
from aggregator.inputs.tables.writing import write_rows
from aggregator.service import config


@click.command()
@click.argument("words", nargs=-1)
@folder_option
@click.option("--cohort", type=COHORT)
@click.option("--state", type=click.Choice(STATES), help="Silent ones have missed a whole hour.")
@click.option("--update", type=FILE, help="Take your own columns from this enrolment file.")
@click.option("--rollout", metavar="STATE", help="`failed`, or a state of `update status`.")
@json_option
def devices(
    words: tuple[str, ...],
    folder: Path,
    cohort: int | None,
    state: str | None,
    update: Path | None,
    as_json: bool,
    rollout: str | None = None,
) -> None:
    """List the enrolled devices as CSV, with when each was last heard.

    WORDS must all be in a device's name, number, firmware version or your own columns.
    Words in double quotes must be there whole, and in that order.
    `thermoflock revoke` takes the names or numbers.
    """
    fleet = open_fleet(folder)
    if update:
        update_details(fleet.store, details := details_of(read_devices(update, 1, note), note))
        click.echo(f"Updated {len(details):,} devices.")
        return
    zone = config.load_config(folder / config.FILE).zone
    listed = DeviceList(fleet.store, time.time())
    among = rollouts.devices_in(fleet, rollout) if rollout else None
    search = listed.resolve(Search(" ".join(words), cohort, state, among=among))
    counts = listed.counts(search)
    if as_json:
        print_json(
            {"counts": counts, "devices": [each.fields(zone) for each in listed.find(search)]}
        )
        return
    write_rows(sys.stdout, *listed.table(search, zone))
    note(", ".join(f"{count:,} {name.replace('-', ' ')}" for name, count in counts.items()) + ".")
