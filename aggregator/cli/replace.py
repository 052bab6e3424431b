"""`thermoflock replace`: a new collector, or a new certificate for the regulation feed."""

import sys
from pathlib import Path

import click

from aggregator.cli.folder import COHORT, RELOAD, folder_option, open_fleet
from aggregator.cli.inputs import FILE
from aggregator.cli.output import note
from aggregator.fleet import replacing
from aggregator.fleet.collector_folder import DEVICE_KEY_FILE
from aggregator.fleet.enrolment import enrolled
from aggregator.inputs.tables.writing import write_rows


@click.group()
def replace() -> None:
    """Replace a lost collector or the regulation certificate, and shut the old one out."""


@replace.command()
@folder_option
def regulation(folder: Path) -> None:
    """Make a new key and certificate for the feed of the grid's signal."""
    fleet = open_fleet(folder)
    replacing.replace_regulation_certificate(fleet)
    note(RELOAD)
    _, certificate, key = fleet.regulation_tls_files
    click.echo(f"Give {certificate} and {key} to the feed. The old ones no longer work.")


@replace.command()
@click.argument("cohort", type=COHORT)
@folder_option
@click.option("--request", type=FILE, help="In a split fleet: the new collector's request.json.")
@click.option("--new-keys", is_flag=True, help="If it was stolen. Every board then needs a visit.")
def collector(cohort: int, folder: Path, request: Path | None, new_keys: bool) -> None:
    """Give COHORT a new collector. Boards that need a new key are printed as CSV."""
    fleet = open_fleet(folder)
    if fleet.identity.split != bool(request) or (request and new_keys):
        raise click.UsageError(
            "In a split fleet, give only --request: the request.json from `thermoflock init "
            f"--collector-of fleet.json --cohort {cohort}`. In any other, leave it out."
        )
    if request:
        certificate = replacing.admit_successor(fleet, cohort, request)
        note(RELOAD)
        click.echo(
            f"Send {certificate} to the collector's operator, with the list from `thermoflock "
            f"devices --cohort {cohort}`. They enrol it, and give each board its new key."
        )
        return
    rekeyed = set(replacing.replace_own_collector(fleet, cohort, new_keys=new_keys))
    note(f"cohort {cohort} has a new collector in {fleet.collector_path(cohort)}, and {RELOAD}")
    if not rekeyed:
        click.echo("Every device keeps its key.")
        return
    note("these are not tallied until each gets its key: `thermoflock flash --collector-key FILE`.")
    rows = (
        (n, name, fleet.device_path(n) / DEVICE_KEY_FILE)
        for n, name, _ in enrolled(fleet)
        if n in rekeyed
    )
    write_rows(sys.stdout, ("device", "name", "key"), rows)
