"""Events as the utility has settled them on its meters. Only totals come here."""

import json
from collections import Counter
from collections.abc import Collection
from datetime import datetime, tzinfo
from math import inf
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from aggregator.analysis.settlement.nameplates import LEAST_BIAS, MOST_BIAS, pooled
from aggregator.inputs.documents import Section
from aggregator.models.events import PREPARE_S, RECOVER_S, Event
from aggregator.models.feeders import WHOLE_FLEET
from aggregator.models.meters import METHODS
from aggregator.planning.feeder import NameplateBias
from aggregator.programs.settings import MOST_KW
from aggregator.storage.audit_trail import note_action
from aggregator.storage.key_values import FIRST_BIAS_AT, write_value
from aggregator.storage.periods import periods_of
from aggregator.storage.store import Store, read_value
from aggregator.tally.quorum import MIN_COHORT

_POOLED_EVENTS = 5
"""The bias is from the latest so many, since the units that run change with the season."""
_STEERED_PERIODS = 6
"""A day with fewer steered periods counts as an ordinary one."""


class Settlement(Section):
    version: Literal[1] = 1
    method: Literal[tuple(METHODS)]  # type: ignore[valid-type]
    homes: int = Field(ge=MIN_COHORT, le=10_000_000)
    """A total of fewer would tell of single homes."""
    shed_kw: float = Field(ge=-MOST_KW, le=MOST_KW)
    low_kw: float | None = Field(None, ge=-MOST_KW)
    high_kw: float | None = Field(None, le=MOST_KW)
    nameplate_bias: float | None = Field(None, ge=LEAST_BIAS, le=MOST_BIAS)
    bias_sigma: float | None = Field(None, ge=0.005, le=1)

    @model_validator(mode="after")
    def _in_pairs(self) -> Self:
        low_kw, high_kw = self.low_kw, self.high_kw
        if (self.nameplate_bias is None) != (self.bias_sigma is None):
            raise ValueError("give nameplate_bias and bias_sigma together")
        if (low_kw is None) != (high_kw is None):
            raise ValueError("give low_kw and high_kw together")
        if low_kw is not None and high_kw is not None and not low_kw <= self.shed_kw <= high_kw:
            raise ValueError("shed_kw must lie from low_kw to high_kw")
        return self


def save_settlement(store: Store, number: int, settlement: Settlement | None, who: str) -> None:
    """It replaces an earlier one of that event. None withdraws that."""
    with store.writing() as database:
        text = settlement and settlement.model_dump_json()
        old = database.execute("SELECT totals FROM settlements WHERE event = ?", (number,))
        if text == (old.fetchone() or [None])[0]:
            return
        database.execute("DELETE FROM settlements WHERE event = ?", (number,))
        action = f"withdrew the settlement of event {number}"
        if settlement:
            database.execute("INSERT INTO settlements VALUES (?, ?)", (number, text))
            action = f"settled event {number} at {settlement.shed_kw:z,.0f} kW"
        if settlement and settlement.nameplate_bias and not read_value(store, FIRST_BIAS_AT):
            write_value(database, FIRST_BIAS_AT, store.clock.now_s())
        note_action(database, store.clock.now_s(), who, action)


def _settled(
    store: Store, start_s: float, end_s: float
) -> list[tuple[Event, Settlement, list[str]]]:
    """Those that start in that time, in order, each with its feeders."""
    with store.reading() as database:
        rows = database.execute(
            "SELECT id, start_s, end_s, totals, coalesce(feeders, '[]') FROM settlements"
            " JOIN events ON id = settlements.event LEFT JOIN event_feeders USING (event)"
            " WHERE start_s >= ? AND start_s < ? ORDER BY start_s, id",
            (start_s, end_s),
        )
        return [
            (Event(*event), Settlement.model_validate_json(text), json.loads(feeders))
            for *event, text, feeders in rows
        ]


def settled_events(
    store: Store, start_s: int, end_s: int, zone: tzinfo, feeder: str = WHOLE_FLEET
) -> list[dict[str, Any]]:
    """For a report or a statement. A feeder's are those that were on it alone."""
    return [
        {
            "id": event.id,
            "start": datetime.fromtimestamp(event.start_s, zone).isoformat(),
            "end": datetime.fromtimestamp(event.end_s, zone).isoformat(),
            **settlement.model_dump(exclude={"version"}),
            "method_name": METHODS[settlement.method],
            "shed_kwh": settlement.shed_kw * (event.end_s - event.start_s) / 3600,
            **({"feeders": feeders} if feeders else {}),
        }
        for event, settlement, feeders in _settled(store, start_s, end_s)
        if not feeder or feeders == [feeder]
    ]


def pooled_bias(store: Store) -> NameplateBias | None:
    """None if there has never been one. When all are withdrawn, it is a new fleet's again."""
    found = [
        NameplateBias(each.nameplate_bias, each.bias_sigma)
        for _, each, _ in _settled(store, 0, inf)
        if each.nameplate_bias and each.bias_sigma
    ][-_POOLED_EVENTS:]
    return pooled(found) if read_value(store, FIRST_BIAS_AT) else None


def was_corrected(store: Store, event: Event) -> bool:
    """Whether the tallies of that event were taken with a settled bias."""
    if (read_value(store, FIRST_BIAS_AT) or inf) > event.start_s:
        return False
    with store.reading() as database:
        query = "SELECT 1 FROM periods WHERE start_s >= ? AND start_s < ? AND nameplate_bias != 1"
        return bool(database.execute(query, event.periods_s).fetchone())


def tallies_round(store: Store, event: Event, feeders: Collection[str] = ()) -> dict[str, Any]:
    """The power by nameplate, from the event's pre-cooling to its rebound."""
    periods, values = periods_of(
        feeders, first=event.start_s - PREPARE_S, end=event.end_s + RECOVER_S
    )
    with store.reading() as database:
        rows = database.execute(
            f"SELECT start_s, power_kw / nameplate_bias, homes FROM {periods}"
            " WHERE start_s >= :first AND start_s < :end AND power_kw / nameplate_bias IS NOT NULL",
            values,
        ).fetchall()
    return {
        "homes": max((homes for *_, homes in rows), default=0),
        "tallies": [{"time": at_s, "nameplate_kw": power_kw} for at_s, power_kw, _ in rows],
    }


def steered_days(store: Store, zone: tzinfo, feeders: Collection[str] = ()) -> list[str]:
    periods, values = periods_of(feeders)
    with store.reading() as database:
        rows = database.execute(
            f"SELECT start_s FROM {periods} WHERE reference_kw IS NOT NULL", values
        )
        days = Counter(datetime.fromtimestamp(at_s, zone).date() for (at_s,) in rows)
    return sorted(str(day) for day, count in days.items() if count >= _STEERED_PERIODS)
