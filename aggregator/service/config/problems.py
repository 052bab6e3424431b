"""What is wrong with a configuration that has the right keys, but cannot do what it means to.

`serve --check` refuses these. A running service only raises an alert, because a file that an
earlier version served must still start.
"""

import os
import re
import shutil
import socket
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

from pydantic import BaseModel, SecretStr

from aggregator.errors import InputError
from aggregator.fleet.feeders import read_assignment
from aggregator.fleet.folder import FleetFolder
from aggregator.inputs.tables.table import quote
from aggregator.inputs.tariffs import tariff_from
from aggregator.models.feeders import UNASSIGNED
from aggregator.models.tariffs import Tariff
from aggregator.mqtt.connection import parse_address
from aggregator.programs.base import STORED_ASK
from aggregator.service.config.document import Config, Window
from aggregator.service.config.values import check_url, reveal
from shared.wire import MAX_NOISE_SCALE, UNITS

_HOST = re.compile(r"[\w.-]+|[0-9a-fA-F]*:[0-9a-fA-F]*:[0-9a-fA-F:.]*(%\w+)?|\*")
_A_MONDAY = datetime(2024, 1, 1)


def problems_of(config: Config, fleet: FleetFolder) -> list[str]:
    """Each begins with its key."""
    return [
        *_of_addresses(config, fleet),
        *_of_schedule(config.schedule),
        *_of_fleet(config, fleet),
        *_of_backups(config, fleet),
        *_of_openadr(config, fleet),
        *_of_tariff(config, fleet),
        *_of_peaks(config),
        *feeder_problems(config, fleet),
        *_of_secrets("", config),
    ]


def tariff_of(config: Config, folder: Path) -> Tariff | None:
    given = config.market.tariff
    try:
        return None if given is None else tariff_from(given, lambda _: None, folder)
    except InputError as error:
        raise InputError(f"market.tariff: {error}") from None


def _of_tariff(config: Config, fleet: FleetFolder) -> Iterator[str]:
    try:
        tariff_of(config, fleet.path)
    except InputError as error:
        yield str(error)


def _of_peaks(config: Config) -> Iterator[str]:
    days = 31 * config.peaks.caller.rule.months if config.peaks else 0
    if config.retention.history_days < days:
        yield f"retention.history_days: give {days} or more, or a season's calls are forgotten."


def feeder_problems(config: Config, fleet: FleetFolder) -> Iterator[str]:
    known = [*read_assignment(fleet.store).names, UNASSIGNED] if config.feeders else []
    spellings = {name.casefold() for name in known}
    for name, own in config.feeders.items():
        if name.casefold() not in spellings:
            yield f"feeders: no cohort is on {quote(name)}, so its settings are not used."
        elif own.cap_kw and own.cap_kw <= own.other_kw:
            yield f"feeders.{name}: other_kw leaves nothing of cap_kw for the homes."


def _of_addresses(config: Config, fleet: FleetFolder) -> Iterator[str]:
    hosts = {"dashboard.host": config.dashboard.host}
    for number, address in enumerate(config.broker.addresses, 1):
        hosts[f"broker.addresses[{number}]"] = parse_address(address)[0]
    if config.alerts.email:
        hosts["alerts.email.host"] = config.alerts.email.host
    for key, host in hosts.items():
        if not _HOST.fullmatch(host):
            yield f"{key}: {host!r} is not a host. Give it with no scheme and no port."
        elif key == "dashboard.host" and host != "*" and not _is_this_machine(host):
            yield f"{key}: {host!r} is not an address of this machine."
    if config.dashboard.port == fleet.identity.port and not config.broker.addresses:
        yield f"dashboard.port: {fleet.identity.port} is the broker's. Give another."
    if (command := config.broker.reload_command) and not shutil.which(command[0]):
        yield f"broker.reload_command: there is no program {command[0]!r}."


def _is_this_machine(host: str) -> bool:
    try:
        with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
            probe.bind((host, 0))
    except (OSError, ValueError, TypeError):
        return False
    return True


def _of_schedule(schedule: list[Window]) -> Iterator[str]:
    edges = {clock for window in schedule for clock in (window.start, window.end, "00:00")}
    moments = [
        _A_MONDAY + timedelta(day, hours=int(clock[:2]), minutes=int(clock[3:]))
        for day in range(7)
        for clock in edges
    ]
    for number, window in enumerate(schedule, 1):
        key, covered = f"schedule[{number}]", list(filter(window.covers, moments))
        cap_kw = window.settings.fleet_cap_kw()
        if not window.days:
            yield f"{key}.days: it is empty, so the window never applies. Name some days."
        elif not covered:
            yield f"{key}: from {window.start} to {window.end} is no time at all."
        elif all(any(later.covers(each) for later in schedule[number:]) for each in covered):
            yield f"{key}: later windows cover all of it, so it never applies. The last one wins."
        elif cap_kw is not None and cap_kw <= 0:
            yield f"{key}: the other load leaves nothing of the cap for the fleet."


def _of_fleet(config: Config, fleet: FleetFolder) -> Iterator[str]:
    with fleet.store.reading() as database:
        cohorts = [cohort for (cohort,) in database.execute("SELECT cohort FROM cohorts")]
    for cohort in config.collectors.elsewhere:
        if cohort not in cohorts:
            known = ", ".join(map(str, cohorts)) or "none"
            yield f"collectors.elsewhere: there is no cohort {cohort}. The fleet has: {known}."
    settings = config.fleet
    if (
        settings.largest_unit_kw * UNITS / (settings.most_epsilon * (1 - STORED_ASK.share))
        > MAX_NOISE_SCALE
    ):
        yield (
            f"fleet.epsilon: {settings.most_epsilon:g} needs more noise than a report can carry "
            f"for units of {settings.largest_unit_kw:g} kW. Raise it."
        )


def _of_backups(config: Config, fleet: FleetFolder) -> Iterator[str]:
    if not config.backups:
        return
    folder = (fleet.path / config.backups.folder).resolve()
    if folder.is_relative_to(fleet.path.resolve()):
        yield f"backups.folder: {folder} is inside the fleet's folder. Give one outside it."
    elif not (folder.is_dir() and os.access(folder, os.W_OK)):
        yield f"backups.folder: {folder} is not a folder that can be written. Make it, or mount it."


def _of_openadr(config: Config, fleet: FleetFolder) -> Iterator[str]:
    try:
        if config.openadr:
            config.openadr.tls_context(fleet.path)
    except InputError as error:
        yield str(error)


def _of_secrets(key: str, value: object) -> Iterator[str]:
    if isinstance(value, SecretStr):
        try:
            text = reveal(value)
            if key.endswith((".url", ".webhook")):
                check_url(text)
        except InputError as error:
            yield f"{key[1:]}: {str(error).removesuffix('.')}."
    elif isinstance(value, BaseModel | dict):
        for name, each in dict(value).items():
            yield from _of_secrets(f"{key}.{name}", each)
    elif isinstance(value, list):
        for number, each in enumerate(value, 1):
            yield from _of_secrets(f"{key}[{number}]", each)
