"""What the service does between rounds: follow its files, plan the days, and tend the store."""

import hashlib
import logging
from collections.abc import Callable
from datetime import datetime, timedelta

from aggregator.errors import InputError, RunError
from aggregator.fleet.enrolment import refusing
from aggregator.fleet.folder import FleetFolder
from aggregator.models.clock import Clock
from aggregator.models.homes import Homes
from aggregator.planning.estimator import FleetEstimator
from aggregator.service.alerts import Alerts
from aggregator.service.config import FILE, load_config
from aggregator.service.day_plans import plan_day
from aggregator.service.feeds import Feeds
from aggregator.service.inbox import Inbox
from aggregator.service.orders import Orders
from aggregator.service.recorder import prune
from aggregator.storage.key_values import CONFIG_DIGEST, LOSS, write_value
from aggregator.storage.store import read_value

_log = logging.getLogger(__name__)
_PLAN_BY_HOUR = 18


class Housekeeping:
    def __init__(
        self,
        fleet: FleetFolder,
        clock: Clock,
        alerts: Alerts,
        feeds: Feeds,
        orders: Orders,
        homes: Callable[[], tuple[Homes | FleetEstimator, int]],
    ) -> None:
        """`homes` gives the estimator or a sample, and how many homes it stands for."""
        self._fleet, self._clock, self._alerts = fleet, clock, alerts
        self._feeds, self._orders, self._homes = feeds, orders, homes
        self._inbox = Inbox(fleet.path, fleet.store, feeds, alerts)
        self._config_version = 0
        self._good_config: bytes | None = None
        self._due_s = -1e9

    def do(self) -> None:
        fleet, feeds, alerts = self._fleet, self._feeds, self._alerts
        try:
            fleet.store.update_log()
            alerts.set("changes", fleet.log_warning())
            self._follow_config()
            outlook = feeds.outlook
            self._inbox.scan()
            now_s = self._clock.now_s()
            if outlook is not feeds.outlook or not 0 < self._due_s - now_s <= 60:
                feeds.load()
                self._plan(now_s)
                alerts.set("epsilon", refusing(fleet, feeds.config.fleet.epsilon))
                alerts.set("restore", read_value(fleet.store, LOSS))
                if now_s // 3600 != (self._due_s - 60) // 3600:
                    prune(fleet.store, feeds.config.retention, now_s)
                self._due_s = now_s + 60
            self._log_config()
            alerts.set("chores", None)
        except Exception as error:
            if not isinstance(error, RunError | OSError) and "chores" not in alerts.active():
                _log.exception("housekeeping failed")
            alerts.set("chores", f"Inputs and plans cannot be kept up: {error}")

    def _plan(self, now_s: float) -> None:
        local = datetime.fromtimestamp(now_s, self._feeds.config.zone)
        sample, homes = self._homes()
        for ahead, name in enumerate(("today", "tomorrow") if homes else ()):
            day = local.date() + timedelta(ahead)
            planned = plan_day(
                self._fleet.store, self._feeds, day, now_s, sample, homes, self._orders.terms_at
            )
            late = not planned and (not ahead or local.hour >= _PLAN_BY_HOUR)
            text = f"There is no day-ahead plan for {day}: prices and a forecast must cover it."
            self._alerts.set(f"plan {name}", text if late else None)

    def _follow_config(self) -> None:
        """The schedule, the inputs and the retention change at once; the rest at a restart."""
        path = self._fleet.path / FILE
        if (version := path.stat().st_mtime_ns) == self._config_version:
            return
        self._config_version = version
        try:
            new, content = load_config(path), path.read_bytes()
        except InputError as error:
            self._alerts.set("config", f"{error} The last good configuration stays in use.")
            return
        live = {key: getattr(new, key) for key in ("schedule", "inputs", "retention")}
        config = self._feeds.config.model_copy(update=live)
        self._feeds.config = self._orders.config = config
        self._good_config = content
        self._inbox.retry()
        text = f"Some changes to {FILE} take effect only at a restart."
        self._alerts.set("config", None if config.model_dump() == new.model_dump() else text)

    def _log_config(self) -> None:
        """Each good configuration, once, so that a restore does not undo an edit."""
        if self._good_config is None:
            return
        store, digest = self._fleet.store, hashlib.sha256(self._good_config).hexdigest()
        if digest != read_value(store, CONFIG_DIGEST):
            with store.writing() as database:
                write_value(database, CONFIG_DIGEST, digest)
                database.keep_as(self._fleet.path / FILE, self._good_config)
