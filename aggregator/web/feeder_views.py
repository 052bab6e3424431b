"""The feeders as plain data, for the dashboard and the API alike."""

from math import nan
from typing import Any

from aggregator.models.feeders import natural_order
from aggregator.planning.estimate import Estimate
from aggregator.service.last_round import LastRound
from aggregator.web.views import Views, known, power_fields


def feeder_table(views: Views) -> list[dict[str, Any]]:
    """The nearest to its cap is first. Those with a cap and no known load are before even that."""
    service = views.service
    # An old round's power is not the present one.
    last = service.last if service.rounds_are_on_time() else None
    cohorts = {each["cohort"]: each for each in last.cohorts} if last else {}
    rows = [_row(views, name, last, cohorts) for name in service.layout.names]

    def nearness(row: dict[str, Any]) -> tuple[Any, ...]:
        used = row["cap_used"]
        return not row["cap_kw"], used is not None, -(used or 0), natural_order(row["name"])

    return sorted(rows, key=lambda row: (bool(row["joined"]), nearness(row)))


def _row(
    views: Views,
    name: str,
    last: LastRound | None,
    cohorts: dict[int | bool, dict[str, int | bool]],
) -> dict[str, Any]:
    service, layout = views.service, views.service.layout
    own, sizes = last and last.feeders.get(name), layout.cohorts.get(name, {})
    cap, joined, standing = (
        service.config.cap_of(name),
        layout.joined.get(name),
        service.in_force(name),
    )
    estimate, load_kw = (own.estimate, own.load_kw) if own else (Estimate(), nan)
    ordered = service.orders.own_terms_at(int(service.clock.now_s()), name)
    caps_kw = cap.cap_kw if cap else None, ordered.given().get("cap_kw") if ordered else None
    cap_kw = None if joined else min(filter(None, caps_kw), default=None)
    counted = [cohorts[cohort] for cohort in sizes if cohort in cohorts]
    alerts = service.alerts.active().items()
    return {
        "name": name,
        "cohorts": sorted(sizes),
        "enrolled": sum(sizes.values()),
        "homes": sum(each["present"] for each in counted),
        "reporting": sum(each["reporting"] for each in counted),
        **power_fields(estimate),
        "reference_kw": known(own.measures.reference_kw) if own else None,
        "meter": own.meter if own else None,
        "load_kw": known(load_kw),
        "cap_kw": cap_kw,
        "cap_used": cap_kw and known(load_kw / cap_kw),
        "terms": own.terms.given() if own else None,
        "steering": standing.now.steering,
        "in_force": None if joined else standing.fields(),
        "event": standing.event.id if standing.event and not joined else None,
        "joined": joined and {"to": joined.neighbour or None, "why": joined.in_words(name)},
        "alerts": [each.text for key, each in alerts if key.endswith(f" on feeder {name}")],
    }
