"""Start the broker, the collectors and the connection, and keep them running."""

import logging
from collections import Counter
from contextlib import ExitStack, closing

from aggregator.errors import InputError, RunError
from aggregator.fleet.collector_folder import CollectorFolder
from aggregator.fleet.folder import FleetFolder
from aggregator.fleet.permissions import NATS_USERS_FILE, nats_settings_path, write_broker_settings
from aggregator.models.clock import Clock
from aggregator.mqtt.broker import EmbeddedBroker
from aggregator.mqtt.collecting import CollectorService
from aggregator.mqtt.connection import parse_address
from aggregator.mqtt.exchange import Exchange
from aggregator.service.alerts import Alerts
from aggregator.service.config import Config

_log = logging.getLogger(__name__)


class Supervisor:
    def __init__(self, fleet: FleetFolder, config: Config, clock: Clock, alerts: Alerts) -> None:
        self.collectors: dict[int, CollectorService] = {}
        self.broker: EmbeddedBroker | None = None
        self._fleet, self._config, self._clock, self._alerts = fleet, config, clock, alerts
        self._users_path = nats_settings_path(fleet).with_name(NATS_USERS_FILE)
        self._addresses = list(map(parse_address, config.broker.addresses))
        self._earlier_refusals = Counter[str]()
        with ExitStack() as self._stack:
            if not self._addresses:
                self.broker = EmbeddedBroker(fleet)
                self._stack.callback(self._stop_broker)
                host = fleet.identity.host
                self._addresses = [
                    (host if host.startswith("127.") else "127.0.0.1", fleet.identity.port)
                ]
            else:
                # Those of a restored folder are as old as its backup.
                write_broker_settings(fleet)
            self._users_version = self._version()
            self.exchange = self._stack.enter_context(closing(Exchange(fleet, self._addresses)))
            self._start_collectors()
            self._stack = self._stack.pop_all()

    def close(self) -> None:
        self._stack.close()

    def tend(self) -> None:
        """Before each round: restart a dead broker, and follow enrolments and revocations."""
        try:
            if self.broker and self.broker.process.poll() is not None:
                _log.warning("the embedded broker ended, and is started again")
                dead, self.broker = self.broker, EmbeddedBroker(self._fleet)
                self._earlier_refusals += dead.refused
            if (version := self._version()) != self._users_version:
                if self.broker:
                    self.broker.reload()
                self.exchange.refresh()
                self._start_collectors()
                self._users_version = version
            self._alerts.set("parts", None)
        except (InputError, RunError, OSError) as error:
            self._alerts.set("parts", str(error))
        link = self.exchange.connection
        lost = f"There is no connection to the broker. {link.error}"
        self._alerts.set("broker", None if link.online.is_set() else lost)

    def refused(self) -> Counter[str]:
        """Messages and connections turned away since the service started, by reason."""
        counters = [self._earlier_refusals, self.exchange.unmasker.refused]
        counters += [each.collector.refused for each in list(self.collectors.values())]
        counters += [self.broker.refused] if self.broker else []
        # dict() copies in one step, while other threads go on counting.
        return sum((Counter(dict(counter)) for counter in counters), Counter())

    def _stop_broker(self) -> None:
        if self.broker:
            self.broker.close()

    def _version(self) -> int:
        """The file of users is written anew at each enrolment and revocation."""
        return self._users_path.stat().st_mtime_ns if self._users_path.exists() else 0

    def _start_collectors(self) -> None:
        if self._fleet.identity.split:
            return
        for cohort, (_, devices) in self._fleet.cohorts().items():
            if cohort not in self.collectors and cohort not in self._config.collectors.elsewhere:
                folder = CollectorFolder(self._fleet.collector_path(cohort))
                # A crash, or a restored store, can leave the two lists apart.
                if folder.roster() != set(devices):
                    folder.replace_roster(devices)
                service = CollectorService(folder, self._addresses, self._clock)
                self.collectors[cohort] = self._stack.enter_context(closing(service))
