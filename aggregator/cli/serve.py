"""`thermoflock serve`: run a fleet."""

import logging
from contextlib import suppress
from pathlib import Path

import click

from aggregator.cli.folder import folder_option, open_fleet
from aggregator.errors import InputError
from aggregator.fleet.enrolment import refusing
from aggregator.fleet.folder import FleetFolder
from aggregator.models.clock import Clock
from aggregator.service import config
from aggregator.service.json_logging import log_as_json
from aggregator.service.loop import Service
from aggregator.web.server import dashboard

_log = logging.getLogger(__name__)


@click.command()
@folder_option
@click.option("--check", is_flag=True, help="Only check the configuration and the keys.")
@click.option("--verbose", is_flag=True, help="Log every round.")
def serve(folder: Path, check: bool, verbose: bool) -> None:
    """Run the aggregator and its dashboard, and by default the broker and collectors too."""
    if check:
        fleet = open_fleet(folder)
        FleetFolder.check_files(folder)
        if warning := refusing(fleet, config.load_config(folder / config.FILE).fleet.epsilon):
            raise InputError(f"{folder / config.FILE}: {warning}")
        click.echo(f"{folder / config.FILE} is good.")
        return
    log_as_json(verbose)
    fleet = FleetFolder(folder)
    with suppress(KeyboardInterrupt), Service(fleet, Clock()) as service, dashboard(service):
        if not fleet.identity.split:
            _log.warning(
                "this operator holds both keys of every device, and could read single reports"
            )
        service.run()
    _log.info("stopped")
