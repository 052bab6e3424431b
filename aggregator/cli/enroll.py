"""`thermoflock enroll`: let devices, or a collector, into a fleet."""

import sys
from pathlib import Path

import click

from aggregator.cli.collector import warn_of_weak_keys
from aggregator.cli.feeders import note_unsteered_feeders
from aggregator.cli.folder import COHORT, folder_option, open_fleet
from aggregator.cli.inputs import FILE
from aggregator.cli.options import EPSILON
from aggregator.cli.output import note
from aggregator.errors import InputError
from aggregator.fleet import enrolment
from aggregator.fleet.collector_folder import CollectorFolder, device_numbers, is_collector
from aggregator.fleet.enrolment import Limits
from aggregator.fleet.feeder_enrolment import Wish
from aggregator.inputs.devices import details_of, read_devices, read_numbers_of
from aggregator.inputs.feeder_names import plain_name
from aggregator.inputs.tables.writing import write_rows
from aggregator.models.feeders import LONGEST_FEEDER_NAME
from aggregator.tally.quorum import MAX_COHORT

_HEADER = "device", "name", "cohort", "folder"


@click.command()
@click.argument("names", nargs=-1)
@folder_option
@click.option(
    "--csv",
    "table",
    type=FILE,
    help="Many: a column `name`, optionally `cohort` or `feeder`, and any of your own.",
)
@click.option("--name-column", metavar="NAME", help="The heading of the names, if not `name`.")
@click.option("--cohort", type=COHORT, help="Default: its feeder's, or else 1.")
@click.option("--feeder", default="", metavar="NAME", help="For those that name none.")
@click.option(
    "--max-epsilon", type=EPSILON, default=1.0, show_default=True, help="They refuse more."
)
@click.option(
    "--max-quorum", type=click.IntRange(1, MAX_COHORT), default=MAX_COHORT, show_default=True
)
@click.option("--collector", "request", type=FILE, help="Admit a collector by its request.json.")
@click.option("--dry-run", is_flag=True, help="Only show which cohort each would get.")
@click.option("--list", "listing", is_flag=True, help="Only show who is enrolled.")
def enroll(
    names: tuple[str, ...],
    folder: Path,
    table: Path | None,
    cohort: int | None,
    max_epsilon: float,
    max_quorum: int,
    request: Path | None,
    listing: bool,
    feeder: str = "",
    dry_run: bool = False,
    name_column: str | None = None,
) -> None:
    """Issue credentials to the named devices, and print their numbers as CSV.

    In a collector's folder it issues the collector's half: give the devices' numbers, or as --csv
    the list that the fleet's operator got.
    """
    if sum(map(bool, (names, table, request, listing))) != 1:
        raise click.UsageError("Give one of: names, --csv, --collector or --list.")
    if dry_run and (request or listing or is_collector(folder)):
        raise click.UsageError("--dry-run is for enrolling devices in a fleet's folder.")
    if files := [name for name in names if name.lower().endswith((".csv", ".xlsx"))]:
        raise click.UsageError(f"{files[0]} looks like a file. Give it with --csv.")
    if is_collector(folder) and not request:
        _enroll_with_collector(CollectorFolder(folder), names, table)
        return
    fleet = open_fleet(folder)
    if request:
        certificate = enrolment.admit_collector(fleet, request)
        click.echo(f"Send {certificate}, which holds no secret, to the collector's operator.")
        return
    if listing:
        rows = enrolment.enrolled(fleet)
    else:
        listed = read_devices(table, cohort or 0, note, name_column) if table else []
        feeder, limits = plain_name(feeder)[:LONGEST_FEEDER_NAME], Limits(max_epsilon, max_quorum)
        wishes = [(each.name, Wish(each.feeder or feeder, each.cohort or None)) for each in listed]
        wishes += [(name.strip(), Wish(feeder, cohort)) for name in names]
        if dry_run:
            cohorts = enrolment.cohorts_for(fleet, [wish for _, wish in wishes], note)
            pairs = zip((name for name, _ in wishes), cohorts, strict=True)
            write_rows(sys.stdout, ("name", "cohort"), pairs)
            return
        added = enrolment.enroll_on_feeders(fleet, wishes, limits, details_of(listed, note), note)
        rows = [(device, *each) for device, each in added.items()]
        note_unsteered_feeders(fleet)
        if fleet.identity.split:
            note("each also needs its collector's key. Give their numbers to its operator.")
    write_rows(sys.stdout, _HEADER, ((*row, fleet.device_path(row[0])) for row in rows))


def _enroll_with_collector(
    folder: CollectorFolder, texts: tuple[str, ...], table: Path | None
) -> None:
    into, devices = folder.path / "devices", sorted(folder.roster())
    if texts or table:
        devices = read_numbers_of(table, folder.cohort, note) if table else device_numbers(texts)
        if not devices:
            raise InputError(f"{table}: it has no device of cohort {folder.cohort}.")
        # The fleet's operator wrote the list. A second board with a key could pose as the first.
        if table and (gone := folder.revoked().intersection(devices)):
            note(f"{_some(gone)}: revoked, and left out. To take one back, give its number.")
            devices = [device for device in devices if device not in gone]
        if again := folder.roster().intersection(devices):
            note(f"{_some(again)}: enrolled already. Never put a key on a second home's board.")
        folder.enroll(devices, into)
        warn_of_weak_keys(folder)
    write_rows(sys.stdout, ("device", "folder"), ((each, into / str(each)) for each in devices))


def _some(devices: set[int]) -> str:
    named = ", ".join(map(str, sorted(devices)[:10]))
    return named + f" and {len(devices) - 10:,} more" * (len(devices) > 10)
