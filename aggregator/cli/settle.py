"""`thermoflock settle`: what events shed, by the utility's own meters."""

import json
import os
import re
from collections.abc import Sequence
from datetime import UTC, datetime, timezone
from pathlib import Path
from typing import Any

import click

from aggregator.analysis.settlement.days import (
    DAY_S,
    LOOK_BACK_DAYS,
    EventDay,
    History,
    TooLittleDataError,
)
from aggregator.analysis.settlement.groups import Groups, form_groups
from aggregator.analysis.settlement.nameplates import nameplate_bias
from aggregator.analysis.settlement.report import (
    SHED_KEYS,
    intervals_table,
    methods_table,
    report_of,
)
from aggregator.analysis.settlement.settling import Settled, settle_event
from aggregator.cli.answers import prepare, print_table
from aggregator.cli.inputs import DAY, FILE, FOLDER, date_order_option, timezone_option, unit_option
from aggregator.cli.output import json_option, note, print_json
from aggregator.cli.service_events import TOKEN, ServiceEvents, Tallies
from aggregator.cli.settle_events import events_to_settle, parse_event, zone_of
from aggregator.errors import InputError
from aggregator.inputs.conditions import load_weather
from aggregator.inputs.meters.members import on_feeders, read_members
from aggregator.inputs.meters.reading import read_meters
from aggregator.inputs.tables.choices import METER_UNITS, Choices
from aggregator.inputs.tables.table import Note, listing
from aggregator.inputs.tables.writing import write_rows
from aggregator.inputs.tables.zones import parse_zone, show_time
from aggregator.models.events import Event
from aggregator.models.feeders import in_words
from aggregator.models.meters import METHODS, MeterReadings
from aggregator.models.series import Weather
from aggregator.tally.quorum import MIN_COHORT
from aggregator.web.settlement_page import by_reason, figure, settlement_page

_LEAST_LISTED = 0.98
"""Of the thermostats that reported. With fewer enrolled meters the bias would read low."""


@click.command()
@click.option(
    "--meters",
    type=click.Path(path_type=Path),
    required=True,
    multiple=True,
    help="Interval readings, from some weeks before: a file or a folder. May be repeated.",
)
@click.option("--members", type=FILE, required=True, help="meter,group: enrolled or comparison.")
@click.option(
    "--event",
    "asked",
    multiple=True,
    metavar="START/END",
    help="As in 2024-08-20T15:00/18:00. May be repeated. Default: those of --service.",
)
@click.option("--service", metavar="URL", help=f"The dashboard's address. It needs ${TOKEN}.")
@click.option("--send", is_flag=True, help="Hand each event's totals to the service.")
@click.option(
    "--feeder",
    "feeders",
    multiple=True,
    metavar="NAME",
    help="Only its enrolled homes. May be repeated.",
)
@click.option("--method", type=click.Choice(list(METHODS)), help="Default: the first that can be.")
@click.option(
    "--skip-day",
    type=DAY,
    multiple=True,
    metavar="YYYY-MM-DD",
    help="An earlier day with another event or an outage. May be repeated.",
)
@click.option("--weather", type=FILE, help="Outdoor temperatures, for the regression.")
@timezone_option
@date_order_option
@click.option("--meter-unit", type=click.Choice(METER_UNITS, False), help="If the file has none.")
@unit_option
@click.option("--station", metavar="NAME", help="For weather from several places.")
@click.option("--weather-timezone", metavar="ZONE", help="If it is not --timezone.")
@click.option("--out", type=FOLDER, help="For report.html, settlement.json and the CSV files.")
@json_option
def settle(
    meters: Sequence[Path],
    members: Path,
    asked: Sequence[str],
    service: str | None,
    send: bool,
    method: str | None,
    skip_day: Sequence[datetime],
    weather: Path | None,
    meter_unit: str | None,
    out: Path | None,
    as_json: bool,
    feeders: Sequence[str] = (),
    **reading: Any,
) -> None:
    """Measure what events shed, on the utility's own meters.

    The baseline is from the comparison homes, or else from the weather. CAISO's, PJM's and ERCOT's
    stand beside it. No home's readings leave this computer.
    """
    if not (asked or service) or (send and not service):
        raise click.UsageError("--send needs --service." if send else "Give --event or --service.")
    notes: list[str] = []

    def tell(text: str) -> None:
        note(text)
        notes.append(text)

    # Whatever can be refused is, before the readings take their minutes.
    api = ServiceEvents(service, os.environ.get(TOKEN), feeders) if service else None
    zone = parse_zone(reading["timezone"]) or (api.zone if api else None)
    if isinstance(zone, timezone) and zone is not UTC:
        tell(f"{zone} has no summer time. If the homes' clocks do, give a name: America/Chicago.")
    for text in asked:
        parse_event(text, zone or UTC)
    if out:
        prepare(out)
    listed, conflicts = read_members(members, tell)
    listed, elsewhere = on_feeders(listed, feeders, members)
    choices = Choices(tell, zone=zone, unit=meter_unit, date_order=reading["date_order"])
    readings = read_meters(meters, choices)
    groups = form_groups(readings.without(elsewhere), listed, conflicts)
    _tell_of_meters(groups, members, readings, tell)

    zone = zone or zone_of(readings, asked, tell)
    known = api.ended if api else []
    events = events_to_settle(asked, _own_events(api, bool(asked), tell), readings, zone)
    history = History(
        *(readings.time_s, readings.step_s, zone, groups.enrolled.total_kw, [*known, *events]),
        skipped={day.date() for day in skip_day},
        steered=api.steered_days if api else (),
    )
    for day in history.skipped:
        if not history.on_days([day]).any():
            tell(f"--skip-day {day} is not among the readings' days.")
    outdoors = _weather(weather, history, events, tell, reading) if weather else None
    settled = _settle_each(history, groups, events, outdoors, method, bool(asked), tell)
    report = report_of(settled, groups)
    report |= {"feeders": list(feeders)} if feeders else {}
    for each, shown in zip(settled, report["events"], strict=True):
        if api and each.day.event.id:
            shown |= _bias(each, groups, api.tallies(each.day.event), tell)
    if out:
        _write(out, report, settled, notes)
    if api and send:
        _send(api, settled, report)
    if as_json:
        print_json(report)
    else:
        _print(report, out)


def _own_events(api: ServiceEvents | None, are_typed: bool, tell: Note) -> list[Event]:
    """Those that were called on just the homes that are settled."""
    if not api:
        return []
    others = {in_words(names) if names else "the whole fleet" for names in api.feeders.values()}
    if others and not are_typed:
        tell(f"the events on {'; '.join(sorted(others)[:5])} are left out. --feeder chooses which.")
    return [event for event in api.ended if event not in api.feeders]


def _tell_of_meters(groups: Groups, members: Path, readings: MeterReadings, tell: Note) -> None:
    for reason, meters in by_reason(groups.left_out).items():
        note(f"a meter is left out where {reason}: {listing(meters, 10)}.")
    for reason, meters in by_reason(groups.doubted).items():
        tell(f"a meter's readings are taken as missing where {reason}: {listing(meters, 10)}.")
    if not groups.enrolled.homes:
        raise InputError(
            f"{members}: none of its enrolled meters has enough readings. Check that it names "
            f"them as the readings do, such as {listing(readings.meters[:3])}."
        )


def _weather(
    path: Path, history: History, events: list[Event], tell: Note, reading: dict[str, Any]
) -> Weather:
    start_s = max(int(history.time_s[0]), events[0].start_s - (LOOK_BACK_DAYS + 2) * DAY_S)
    end_s = max(int(EventDay(history, each).time_s.max(initial=each.end_s)) for each in events)
    try:
        return load_weather(path, start_s, end_s, history.zone, note=tell, **reading)
    except InputError as error:
        raise InputError(
            re.sub(r"another --day, or |, or give another --day", "", str(error))
        ) from None


def _settle_each(
    history: History,
    groups: Groups,
    events: list[Event],
    weather: Weather | None,
    method: str | None,
    are_typed: bool,
    tell: Note,
) -> list[Settled]:
    """Of the service's events, the first in a file often lack their days before."""
    settled = []
    for event in events:
        name = f"the event from {show_time(event.start_s, history.zone)}"
        try:
            settled.append(found := settle_event(history, groups, event, weather, method))
        except TooLittleDataError as lack:
            if are_typed or (event is events[-1] and not settled):
                raise InputError(f"{name} cannot be settled: {lack}.") from None
            tell(f"{name} is left out: {lack}.")
            continue
        for text in found.doubts(groups):
            tell(f"{name}. {text}")
    return settled


def _bias(settled: Settled, groups: Groups, tallies: Tallies, tell: Note) -> dict[str, float]:
    """Meters that are left out are taken to be like the rest, since their homes were tallied."""
    try:
        if groups.listed < _LEAST_LISTED * tallies.homes:
            raise TooLittleDataError(
                f"{tallies.homes:,} thermostats reported, and {groups.listed:,} meters are enrolled"
            )
        metered_share = groups.enrolled.homes / groups.listed
        bias = nameplate_bias(settled.day, tallies.time_s, tallies.nameplate_kw * metered_share)
    except TooLittleDataError as lack:
        tell(f"event {settled.day.event.id} cannot correct the nameplates: {lack}.")
        return {}
    return {"nameplate_bias": round(bias.value, 4), "bias_sigma": round(bias.sigma, 4)}


def _send(api: ServiceEvents, settled: list[Settled], report: dict[str, Any]) -> None:
    if (homes := report["enrolled_homes"]) < MIN_COHORT:
        raise InputError(f"nothing is sent: a total of under {MIN_COHORT} homes tells of each.")
    if unknown := [
        s["start"] for e, s in zip(settled, report["events"], strict=True) if not e.day.event.id
    ]:
        raise InputError(f"nothing is sent: the service has no ended event just like {unknown[0]}.")
    keys = "method", *SHED_KEYS, "nameplate_bias", "bias_sigma"
    for each, shown in zip(settled, report["events"], strict=True):
        api.send(each.day.event, {"homes": homes} | {key: shown.get(key) for key in keys})
        note(f"sent the totals of event {each.day.event.id} to the service.")


def _write(out: Path, report: dict[str, Any], settled: list[Settled], notes: list[str]) -> None:
    (out / "settlement.json").write_text(json.dumps(report, indent=1), encoding="utf-8")
    (out / "report.html").write_text(settlement_page(report, settled, notes), encoding="utf-8")
    for name, table in {
        "settlement": methods_table(report),
        "intervals": intervals_table(settled),
        "left-out": (["meter", "reason"], list(map(list, report["left_out"].items()))),
    }.items():
        with (out / f"{name}.csv").open("w", encoding="utf-8") as file:
            write_rows(file, *table)


def _print(report: dict[str, Any], out: Path | None) -> None:
    for event in report["events"]:
        click.echo(
            f"{event['start'][:10]} {event['start'][11:16]} to {event['end'][11:16]}: "
            f"a shed of {figure(event['shed_kw'])} kW. Homes: {report['enrolled_homes']:,}.\n"
            f"Against the baseline, in kWh: {figure(event['precooling_kwh'], '+')} before it, "
            f"and {figure(event['rebound_kwh'], '+')} after it.\n"
        )
        rows = [
            (
                METHODS[name] + " (settled)" * (name == event["method"]),
                *(figure(found[key]) for key in (*SHED_KEYS, "rms_error_kw")),
            )
            for name, found in event["methods"].items()
        ]
        print_table(("kW", "Shed", "90% from", "to", "Error on other days"), rows)
        remarks = ((METHODS[name], found["remarks"]) for name, found in event["methods"].items())
        click.echo("".join(f"\n{title}. {text}" for title, text in remarks if text) + "\n")
    click.echo(f"The report is {out / 'report.html'}" if out else "--out DIR writes the report.")
