"""`thermoflock serve`: run a fleet."""

import logging
import time
from contextlib import suppress
from pathlib import Path

import click

from aggregator.cli.folder import folder_option, open_fleet
from aggregator.errors import InputError
from aggregator.fleet.enrolment import refusing
from aggregator.fleet.folder import FleetFolder
from aggregator.models.clock import Clock
from aggregator.service import config
from aggregator.service.alerts.channels import Notice, channels_of, send
from aggregator.service.config.problems import problems_of
from aggregator.service.json_logging import log_as_json
from aggregator.service.loop import Service
from aggregator.web.server import dashboard

_log = logging.getLogger(__name__)


@click.command()
@folder_option
@click.option("--check", is_flag=True, help="Only check the configuration and the keys.")
@click.option("--test-alerts", is_flag=True, help="Only send a test by webhook and e-mail.")
@click.option("--verbose", is_flag=True, help="Log every round.")
def serve(folder: Path, check: bool, verbose: bool, test_alerts: bool) -> None:
    """Run the aggregator and its dashboard, and by default the broker and collectors too."""
    if check or test_alerts:
        fleet, settings = open_fleet(folder), config.load_config(folder / config.FILE)
        (_send_test if test_alerts else _check)(fleet, settings)
        return
    log_as_json(verbose)
    fleet = FleetFolder(folder)
    with suppress(KeyboardInterrupt), Service(fleet, Clock()) as service, dashboard(service):
        if not fleet.identity.split:
            _log.warning(
                "this operator holds both keys of every device, and could read single reports"
            )
        if unsaid := service.in_force().note:
            _log.info(unsaid)
        service.run()
    _log.info("stopped")


def _check(fleet: FleetFolder, settings: config.Config) -> None:
    FleetFolder.check_files(fleet.path)
    problems = [
        *problems_of(settings, fleet),
        *filter(None, [refusing(fleet, settings.fleet.most_epsilon)]),
    ]
    if problems:
        raise InputError(f"{fleet.path / config.FILE}: {' '.join(problems)}")
    click.echo(f"{fleet.path / config.FILE} is good.")


def _send_test(fleet: FleetFolder, settings: config.Config) -> None:
    if not (channels := channels_of(settings.alerts)):
        raise InputError(
            f"{fleet.path / config.FILE}: it has neither alerts.webhook nor alerts.email."
        )
    notice = Notice(
        "test", "test", int(time.time()), int(time.time()), "Alerts will reach you here."
    )
    for channel in channels:
        send(notice, channel, settings.alerts, fleet.identity.fleet, settings.zone)
        click.echo(f"Sent a test by {channel}.")
