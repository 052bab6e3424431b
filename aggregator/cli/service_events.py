"""A running service's events, as `settle` gets them and answers them through the API."""

import json
from collections.abc import Collection
from datetime import date, datetime
from typing import Any, NamedTuple
from urllib.parse import urlencode, urlsplit

import numpy as np

from aggregator.errors import InputError, RunError
from aggregator.inputs.tables.table import quote
from aggregator.inputs.tables.zones import parse_zone
from aggregator.models.events import Event
from aggregator.models.series import Floats
from aggregator.service.config.values import LOOPBACK_HOSTS, check_url
from aggregator.service.web_requests import request

TOKEN = "THERMOFLOCK_TOKEN"


class Tallies(NamedTuple):
    homes: int
    time_s: Floats
    nameplate_kw: Floats


class ServiceEvents:
    def __init__(self, url: str, token: str | None, feeders: Collection[str] = ()) -> None:
        """With `feeders`, it is of the homes on those."""
        parts = urlsplit(check_url(url))
        if parts.scheme == "http" and parts.hostname not in LOOPBACK_HOSTS:
            raise InputError("--service: give an https:// address, since the token is sent to it.")
        if not token or not token.strip().isascii() or not token.strip().isprintable():
            raise InputError(f"set {TOKEN} to a token from `thermoflock access --new-token`.")
        self._url, self._token = f"{url.rstrip('/')}/api/v1/", token.strip()
        query = "?" * bool(feeders) + urlencode({"feeder": list(feeders)}, doseq=True)
        listed, steered = self._call("events", "events"), self._call(f"steered-days{query}", "days")
        self.zone = parse_zone(steered["timezone"])
        self.steered_days = set(map(date.fromisoformat, steered["days"]))
        self.ended: list[Event] = []
        """Those on any of these homes, the earliest first. A cancelled one has ended then."""
        self.feeders: dict[Event, list[str]] = {}
        """Of those that are on other homes than just these. With none, it is on the whole fleet."""
        ours = {name.casefold() for name in feeders}
        for each in reversed(listed["events"]):
            event = Event(each["id"], _unix_s(each["start"]), _unix_s(each["end"]))
            theirs = {name.casefold() for name in each.get("feeders", ())}
            over = each["state"] in ("ended", "cancelled") and event.start_s < event.end_s
            if over and (ours & theirs or not (ours and theirs)):
                self.ended.append(event)
                if ours != theirs:
                    self.feeders[event] = each.get("feeders", [])

    def tallies(self, event: Event) -> Tallies:
        found = self._call(f"events/{event.id}/tallies", "tallies")
        rows = [(each["time"], each["nameplate_kw"]) for each in found["tallies"]]
        time_s, nameplate_kw = np.reshape(rows, (-1, 2)).T
        return Tallies(found["homes"], time_s, nameplate_kw)

    def send(self, event: Event, totals: dict[str, Any]) -> None:
        self._call(f"events/{event.id}/settlement", "settled", json.dumps(totals).encode())

    def _call(self, path: str, key: str, body: bytes | None = None) -> dict[str, Any]:
        """`key` is one that the answer must have."""
        reply = request(self._url + path, {"Authorization": f"Bearer {self._token}"}, body)
        try:
            answer = dict(json.loads(reply.body))
        except (ValueError, TypeError):
            answer = {}
        if reply.status == 200 and key in answer:
            return answer
        if "error" in answer and reply.status != 404:
            raise InputError(f"the service refused: {str(answer['error'])[:300]!r}")
        raise RunError(f"{quote(reply.host)} did not answer as this version does. Check --service.")


def _unix_s(text: str) -> int:
    return int(datetime.fromisoformat(text).timestamp())
