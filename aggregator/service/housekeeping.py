"""What the service does between rounds: follow its files, plan the days, and tend the store."""

import hashlib
import logging
from collections.abc import Callable, Sequence
from datetime import date, datetime, timedelta
from math import log
from pathlib import Path

from aggregator.errors import InputError, RunError
from aggregator.fleet.backup_schedule import ensure_backup
from aggregator.fleet.enrolment import refusing
from aggregator.fleet.folder import FleetFolder
from aggregator.inputs.tables.zones import day_span
from aggregator.models.clock import Clock
from aggregator.models.homes import Homes
from aggregator.planning.estimate import FleetEstimate
from aggregator.service.alerts import Alerts
from aggregator.service.config import FILE, load_config
from aggregator.service.config.problems import problems_of, tariff_of
from aggregator.service.day_plans import PurchasePart, plan_day
from aggregator.service.feeds import Feeds
from aggregator.service.feeds.inbox import Inbox
from aggregator.service.orders import Orders
from aggregator.service.purchases import gate_closure_s
from aggregator.service.recorder import prune
from aggregator.storage.key_values import CONFIG_DIGEST, LOSS, write_value
from aggregator.storage.store import read_value

_log = logging.getLogger(__name__)
_PLAN_BY, _GATE_WARNING_S = "18:00", 3600
_REPLAN_S = 900
_BACKUP_RETRY_S = 3600
_LIVE_KEYS = (
    "track",
    *("schedule", "inputs", "retention", "market", "feeds"),
    *("alerts", "backups", "events", "openadr", "peaks", "feeders"),
)
"""These change while the service runs, and the rest at a restart."""


class Housekeeping:
    def __init__(
        self,
        fleet: FleetFolder,
        clock: Clock,
        alerts: Alerts,
        feeds: Feeds,
        orders: Orders,
        homes: Callable[[], tuple[Homes | FleetEstimate, int]],
        feeders: Callable[[], Sequence[PurchasePart]] = tuple,
    ) -> None:
        """`homes` gives the estimate or a sample, and how many homes it stands for."""
        self._feeders = feeders
        self._fleet, self._clock, self._alerts = fleet, clock, alerts
        self._feeds, self._orders, self._homes = feeds, orders, homes
        self._inbox = Inbox(fleet.path, fleet.store, feeds, alerts)
        self._config_version: list[int] = []
        self._tariff_files: list[Path] = []
        self._good_config: bytes | None = None
        self._config_error: str | None = None
        self._needs_restart = self._plan_failed = False
        self._due_s = self._backup_due_s = -1e9
        self._planned_for: object = None

    def do(self) -> None:
        fleet, feeds, alerts = self._fleet, self._feeds, self._alerts
        try:
            fleet.store.update_log()
            alerts.set("changes", fleet.log_warning())
            self._follow_config()
            self._inbox.scan()
            alerts.set_all("upload ", feeds.upload_doubts())
            now_s = self._clock.now_s()
            if not 0 < self._due_s - now_s <= 60:
                feeds.load()
                self._check_config()
                alerts.set("epsilon", refusing(fleet, feeds.config.fleet.most_epsilon))
                alerts.set("restore", read_value(fleet.store, LOSS))
                if now_s // 3600 != (self._due_s - 60) // 3600:
                    prune(fleet.store, feeds.config.retention, now_s)
                if self._plan_failed:
                    self._planned_for, self._plan_failed = None, False
                self._due_s = now_s + 60
            self._plan(now_s)
            self._log_config()
            alerts.set("chores", None)
        except Exception as error:
            if not isinstance(error, RunError | OSError) and "chores" not in alerts.active():
                _log.exception("housekeeping failed")
            alerts.set("chores", f"Inputs and plans cannot be kept up: {error}")

    def back_up(self) -> None:
        """It can take minutes, so it is no part of `do`."""
        config, now_s = self._feeds.config, self._clock.now_s()
        if not config.backups:
            self._alerts.set("backup", None)
        elif not 0 < self._backup_due_s - now_s <= _BACKUP_RETRY_S:
            today = datetime.fromtimestamp(now_s, config.zone).date()
            day = today - timedelta(now_s < config.instant_s(today, config.backups.at))
            try:
                ensure_backup(
                    self._fleet, self._fleet.path / config.backups.folder, day, config.backups.keep
                )
                self._alerts.set("backup", None)
            except (InputError, RunError, OSError) as error:
                self._backup_due_s = now_s + _BACKUP_RETRY_S
                self._alerts.set(
                    "backup", f"The backup failed, and is tried again each hour: {error}"
                )

    def _plan(self, now_s: float) -> None:
        """Whenever what a plan rests on has changed, and each quarter of an hour."""
        feeds, (sample, homes) = self._feeds, self._homes()
        # The fleet's size to within about 2%, and its season.
        size = homes and (
            round(50 * log(homes + 1)),
            isinstance(sample, Homes) or sample.modes.heating > 0.5,
        )
        today = datetime.fromtimestamp(now_s, feeds.config.zone).date()
        when = now_s // _REPLAN_S, now_s >= gate_closure_s(today + timedelta(1), feeds.config)
        basis = when, feeds.changes, feeds.config, self._orders.pending(), size
        if basis == self._planned_for:
            return
        self._planned_for = basis
        for name, day in (("today", today), ("tomorrow", today + timedelta(1))) if homes else ():
            try:
                planned = plan_day(
                    self._fleet.store,
                    feeds,
                    day,
                    now_s,
                    sample,
                    homes,
                    self._orders.terms_at,
                    self._feeders(),
                )
                self._alerts.set(f"plan {name}", self._lack_of(day, planned, now_s))
            except RunError as error:
                self._alerts.set(f"plan {name}", f"The plan for {day} could not be made: {error}")
                self._plan_failed = True

    def _lack_of(self, day: date, planned: bool, now_s: float) -> str | None:
        config, active = self._feeds.config, self._alerts.active()
        evening_s = config.instant_s(day - timedelta(1), _PLAN_BY)
        if not planned and now_s >= min(evening_s, gate_closure_s(day, config) - _GATE_WARNING_S):
            return f"There is no day-ahead plan for {day}: prices and a forecast must cover it."
        # A purchase can be planned with stand-ins, but the fleet is never steered by them.
        start_s, end_s = day_span(day, 1, config.zone)
        uncovered = evening_s <= now_s < start_s and self._feeds.outlook.end_s < end_s
        if uncovered and not any(key.startswith("feed ") for key in active):
            return f"Prices and a forecast do not yet cover {day}. It cannot be steered without."
        return None

    def _check_config(self) -> None:
        if self._config_error:
            self._alerts.set("config", self._config_error)
            return
        # A folder of backups that has gone missing has an alert of its own.
        problems = [
            each
            for each in problems_of(self._feeds.config, self._fleet)
            if not each.startswith("backups.")
        ]
        texts = [f"{FILE}: {' '.join(problems)}"] * bool(problems)
        texts += [f"Some changes to {FILE} take effect only at a restart."] * self._needs_restart
        self._alerts.set("config", " ".join(texts))

    def _follow_config(self) -> None:
        path = self._fleet.path / FILE
        files = path, *self._tariff_files
        version = [each.stat().st_mtime_ns for each in files if each is path or each.is_file()]
        if version == self._config_version:
            return
        self._config_version = version
        try:
            new, content = load_config(path), path.read_bytes()
            named = new.market.tariff
            self._tariff_files = [self._fleet.path / named] if isinstance(named, str) else []
            self._feeds.tariff = tariff_of(new, self._fleet.path)
        except InputError as error:
            self._config_error = f"{error} The last good configuration stays in use."
        else:
            config = self._feeds.config.model_copy(
                update={key: getattr(new, key) for key in _LIVE_KEYS}
            )
            self._feeds.config = self._orders.config = config
            self._good_config, self._config_error = content, None
            self._needs_restart, self._backup_due_s = config.model_dump() != new.model_dump(), -1e9
            self._inbox.retry()
        self._check_config()

    def _log_config(self) -> None:
        """Each good configuration, once, so that a restore does not undo an edit."""
        if self._good_config is None:
            return
        store, digest = self._fleet.store, hashlib.sha256(self._good_config).hexdigest()
        if digest != read_value(store, CONFIG_DIGEST):
            with store.writing() as database:
                write_value(database, CONFIG_DIGEST, digest)
                database.keep_as(self._fleet.path / FILE, self._good_config)
