"""Tell a person once when an alert is raised and once when it is cleared, also across restarts."""

import threading
from collections.abc import Callable
from contextlib import suppress

from aggregator.errors import InputError, RunError
from aggregator.fleet.folder import FleetFolder
from aggregator.models.clock import Clock
from aggregator.service.alerts.active import Alerts
from aggregator.service.alerts.channels import Channel, Notice, PartlySentError, channels_of, send
from aggregator.service.config import Config
from aggregator.storage.key_values import write_value
from aggregator.storage.store import read_value

_KEY = "notices 1"
_MOST_WAITING = 500
_FIRST_RETRY_S, _LONGEST_RETRY_S = 15, 900
_FAILURES_TO_ALERT = 3


class Notifier:
    """`review` decides what to tell. `deliver` waits on the network, in a channel's thread."""

    def __init__(
        self, fleet: FleetFolder, clock: Clock, alerts: Alerts, config: Callable[[], Config]
    ) -> None:
        self._fleet, self._clock, self._alerts, self._config = fleet, clock, alerts, config
        kept = read_value(fleet.store, _KEY) or {"told": [], "waiting": {}}
        self._told = {each[0]: Notice(*each) for each in kept["told"]}
        self._waiting: dict[str, list[Notice]] = {
            channel: [Notice(*each) for each in notices]
            for channel, notices in kept["waiting"].items()
        }
        self._gone_s: dict[str, int] = {}
        self._retries: dict[Channel, tuple[int, float]] = {}
        self._refusals: dict[str, str] = kept.get("refusals", {})
        """By channel, which recipients its last notice did not reach."""
        self._unsaved = False
        self._lock = threading.Lock()

    def review(self) -> None:
        settings, now_s = self._config().alerts, int(self._clock.now_s())
        active, channels = self._alerts.active(), channels_of(settings)
        with self._lock:
            for key, (since_s, text) in active.items():
                if (
                    channels
                    and key not in self._told
                    and abs(now_s - since_s) >= settings.raise_after_s
                ):
                    self._told[key] = Notice(key, "raised", since_s, now_s, text)
                    self._queue(self._told[key], channels)
            self._gone_s = {
                key: self._gone_s.get(key, now_s) for key in self._told if key not in active
            }
            for key, gone_s in self._gone_s.items():
                if abs(now_s - gone_s) >= settings.clear_after_s:
                    self._queue(
                        self._told.pop(key)._replace(state="cleared", time_s=gone_s), channels
                    )
            self._save()

    def deliver(self, channel: Channel) -> None:
        """In order, so that an all-clear never overtakes its alert."""
        config, now_s = self._config(), self._clock.now_s()
        failures, due_s = self._retries.get(channel, (0, 0.0))
        if 0 < due_s - now_s <= _LONGEST_RETRY_S:
            return
        while waiting := self._waiting.get(channel):
            notice, refusal = waiting[0], ""
            try:
                if channel in channels_of(config.alerts):
                    send(notice, channel, config.alerts, self._fleet.identity.fleet, config.zone)
            except PartlySentError as error:
                refusal = f"The last alert did not reach everyone, and is not sent again: {error}"
            except (InputError, RunError) as error:
                wait_s = min(_FIRST_RETRY_S * 2 ** min(failures, 10), _LONGEST_RETRY_S)
                self._retries[channel] = failures + 1, now_s + wait_s
                if failures + 1 >= _FAILURES_TO_ALERT:
                    text = f"Alerts cannot be sent by {channel}, and are waiting: {error}"
                    self._alerts.set(channel, text)
                return
            with self._lock:
                self._waiting[channel] = [
                    each for each in self._waiting[channel] if each is not notice
                ]
                self._refusals[channel], self._unsaved = refusal, True
                self._save()
        self._retries.pop(channel, None)
        self._alerts.set(channel, None)
        is_used = channel in channels_of(config.alerts)
        self._alerts.set(f"{channel} refused", self._refusals.get(channel) if is_used else None)

    def _queue(self, notice: Notice, channels: list[Channel]) -> None:
        """A channel is not told of its own failure."""
        self._unsaved = True
        for channel in channels:
            if channel != notice.id:
                self._waiting[channel] = [*self._waiting.get(channel, ()), notice][-_MOST_WAITING:]

    def _save(self) -> None:
        """A notice is sent even if it cannot be stored, since it may be of a full disk."""
        if self._unsaved:
            state = {
                "told": list(self._told.values()),
                "waiting": self._waiting,
                "refusals": self._refusals,
            }
            with suppress(RunError):
                with self._fleet.store.writing(1, log_now=False) as database:
                    write_value(database, _KEY, state)
                self._unsaved = False
