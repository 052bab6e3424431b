"""`thermoflock collector`: run one cohort's collector, apart from the aggregator."""

import logging
import time
from contextlib import closing, suppress
from pathlib import Path

import click

from aggregator.cli.folder import folder_option
from aggregator.fleet.collector_folder import CollectorFolder
from aggregator.models.clock import Clock
from aggregator.mqtt.collecting import CollectorService
from aggregator.mqtt.connection import parse_address
from aggregator.service.json_logging import log_as_json

_log = logging.getLogger(__name__)


@click.command()
@folder_option
@click.option(
    "--broker",
    "brokers",
    multiple=True,
    metavar="HOST:PORT",
    help="If it is not the one in fleet.json. Repeat it for the nodes of a cluster.",
)
def collector(folder: Path, brokers: tuple[str, ...]) -> None:
    """Add up one cohort's masked reports, until stopped."""
    own = CollectorFolder(folder)
    addresses = list(map(parse_address, brokers)) or [(own.identity.host, own.identity.port)]
    log_as_json(verbose=False)
    with closing(CollectorService(own, addresses, Clock())) as service, suppress(KeyboardInterrupt):
        told, link = None, service.connection
        refused: dict[str, int] = {}
        while True:
            time.sleep(1)
            if link.online.is_set() != told:
                told = link.online.is_set()
                fields = {"cohort": own.cohort} | ({} if told else {"error": link.error})
                _log.info("collecting" if told else "no broker", extra={"fields": fields})
            if int(time.time()) % 10 == 0 and dict(service.collector.refused) != refused:
                refused = dict(service.collector.refused)
                _log.warning("refused", extra={"fields": {"counts": refused}})
