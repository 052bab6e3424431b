"""`thermoflock feeders`: list the feeders, and move cohorts and homes between them."""

import sys
from pathlib import Path

import click

from aggregator.cli.folder import COHORT, folder_option, open_fleet
from aggregator.cli.output import json_option, note, print_json
from aggregator.errors import InputError
from aggregator.fleet import enrolment
from aggregator.fleet.feeder_sizes import Layout, Noise, lay_out
from aggregator.fleet.feeders import known_feeder, read_assignment, write_assignment
from aggregator.fleet.folder import FleetFolder
from aggregator.inputs.feeder_names import one_spelling, plain_name
from aggregator.inputs.tables.writing import write_rows
from aggregator.models.feeders import LONGEST_FEEDER_NAME, UNASSIGNED
from aggregator.service import config
from aggregator.service.config.problems import feeder_problems
from aggregator.storage.audit_trail import note_command


def _layout(fleet: FleetFolder, settings: config.Config) -> Layout:
    sizes = {cohort: len(each.devices) for cohort, each in fleet.cohorts().items() if each.devices}
    noise = Noise.of(settings.fleet, fleet.identity.min_cohort)
    return lay_out(sizes, *read_assignment(fleet.store), noise)


def note_unsteered_feeders(fleet: FleetFolder) -> None:
    """Those that are too small, and those that the configuration names in vain."""
    if not read_assignment(fleet.store).feeder_of:
        return
    try:
        settings = config.load_config(fleet.path / config.FILE)
    except InputError as error:
        note(f"the feeders' sizes are not checked: {error}")
        return
    for name, joined in _layout(fleet, settings).joined.items():
        note(joined.in_words(name))
    for problem in feeder_problems(settings, fleet):
        note(f"{config.FILE}: {problem}")


@click.group(invoke_without_command=True)
@folder_option
@json_option
@click.pass_context
def feeders(context: click.Context, folder: Path, as_json: bool) -> None:
    """List the feeders as CSV, or move cohorts and homes between them."""
    if context.invoked_subcommand:
        if context.get_parameter_source("folder") is click.core.ParameterSource.COMMANDLINE:
            context.default_map = {context.invoked_subcommand: {"folder": folder}}
        return
    fleet, settings = open_fleet(folder), config.load_config(folder / config.FILE)
    layout, feeder_of = _layout(fleet, settings), read_assignment(fleet.store).feeder_of
    sizes = {cohort: homes for each in layout.cohorts.values() for cohort, homes in each.items()}
    header, rows = ("feeder", "homes", "cohorts", "cap_kw", "joined_to"), []
    for name in layout.names:
        cohorts = [cohort for cohort in sorted(sizes) if feeder_of.get(cohort, UNASSIGNED) == name]
        joined, homes = layout.joined.get(name), sum(sizes[cohort] for cohort in cohorts)
        neighbour = joined and (joined.neighbour or "the whole fleet")
        rows.append((name, homes, cohorts, settings.settings_of(name).cap_kw, neighbour))
    if as_json:
        print_json({"feeders": [dict(zip(header, row, strict=True)) for row in rows]})
        return
    write_rows(
        sys.stdout, header, ((*row[:2], " ".join(map(str, row[2])), *row[3:]) for row in rows)
    )
    note_unsteered_feeders(fleet)
    if not rows:
        note("the fleet has no feeders. `enroll --csv` takes them from a column feeder.")


@feeders.command()
@click.argument("cohorts", nargs=-1, required=True, type=COHORT)
@click.option("--to", "feeder", required=True, metavar="FEEDER", help="A known one, or a new name.")
@folder_option
def assign(cohorts: tuple[int, ...], feeder: str, folder: Path) -> None:
    """Put whole COHORTS on a feeder. Their thermostats need no change."""
    fleet = open_fleet(folder)
    if not 0 < len(name := plain_name(feeder)) <= LONGEST_FEEDER_NAME:
        raise InputError(f"--to: give a name of 1 to {LONGEST_FEEDER_NAME} characters.")
    if strangers := set(cohorts) - fleet.cohorts().keys():
        raise InputError(f"there is no cohort {min(strangers)}. `thermoflock devices` shows them.")
    with fleet.store.writing() as database:
        old = read_assignment(database)
        (name,) = one_spelling([name], [*old.names, UNASSIGNED])
        feeder_of = {**old.feeder_of, **dict.fromkeys(cohorts, name)}
        feeder_of = {cohort: each for cohort, each in feeder_of.items() if each != UNASSIGNED}
        write_assignment(database, old._replace(feeder_of=feeder_of))
        done = f"cohort {', '.join(map(str, cohorts))} on feeder {name}"
        note_command(database, f"put {done}")
    if name not in (*old.names, UNASSIGNED):
        note(f"there was no feeder {name}, so it is a new one.")
    for emptied in set(old.names) - set(feeder_of.values()):
        note(f"feeder {emptied} has no cohort left, so no cap, order or event of its applies.")
    click.echo(f"Put {done}. A running service follows in its next round.")
    note_unsteered_feeders(fleet)


@feeders.command()
@click.argument("feeder")
@click.option("--to", "neighbour", required=True, metavar="FEEDER")
@folder_option
def join(feeder: str, neighbour: str, folder: Path) -> None:
    """Name the neighbour that FEEDER is joined to, for as long as it is too small."""
    fleet = open_fleet(folder)
    with fleet.store.writing() as database:
        old = read_assignment(database)
        neighbour = known_feeder(neighbour, old.names, "--to")
        (feeder,) = one_spelling(
            [plain_name(feeder)[:LONGEST_FEEDER_NAME]], [*old.names, UNASSIGNED]
        )
        if feeder in ("", neighbour):
            raise InputError("give two different feeders.")
        write_assignment(database, old._replace(neighbours={**old.neighbours, feeder: neighbour}))
        note_command(database, f"named feeder {neighbour} as the neighbour of feeder {feeder}")
    click.echo(
        f"While feeder {feeder} is too small, it is joined to feeder {neighbour}."
        + " That is for homes that are yet to be enrolled. `move` is for the others."
        * (feeder not in (*old.names, UNASSIGNED))
    )
    note_unsteered_feeders(fleet)


@feeders.command()
@click.argument("names", nargs=-1, required=True)
@click.option("--to", "feeder", required=True, metavar="FEEDER")
@folder_option
def move(names: tuple[str, ...], feeder: str, folder: Path) -> None:
    """Move single devices to another feeder. Each board then needs a visit.

    A thermostat's cohort is in its credentials, so each gets new ones and a new number, and the old
    are revoked. Until its board has them it is an ordinary thermostat.
    """
    fleet = open_fleet(folder)
    moved = enrolment.move(fleet, names, feeder)
    rows = ((device, *each, fleet.device_path(device)) for device, each in moved.items())
    write_rows(sys.stdout, ("device", "name", "cohort", "folder"), rows)
    note(
        "these are not steered until each board has its new credentials: `thermoflock image`, then "
        "`thermoflock flash IMAGE --update`, which keeps the occupant's settings."
        + " Each also needs its new collector's key."
        * fleet.identity.split
    )
    note_unsteered_feeders(fleet)
