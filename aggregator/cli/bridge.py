"""`thermoflock bridge`: present a home's thermostats to Home Assistant."""

import threading
from contextlib import closing, suppress
from pathlib import Path

import click

from aggregator.bridge.running import Bridge
from aggregator.bridge.settings import load_settings
from aggregator.cli.inputs import FILE
from aggregator.service.config.values import reveal
from aggregator.service.json_logging import log_as_json


@click.command()
@click.argument("settings", type=FILE, default="bridge.toml")
def bridge(settings: Path) -> None:
    """Present a home's thermostats to Home Assistant, until stopped.

    SETTINGS, bridge.toml by default, names the home's own MQTT broker and each thermostat.
    """
    given = load_settings(settings)
    for thermostat in given.thermostat:
        reveal(thermostat.pin)
    log_as_json(verbose=False)
    with closing(Bridge(given)), suppress(KeyboardInterrupt):
        threading.Event().wait()
