"""The estimate as the store keeps it: JSON with the record's own names, and a version."""

import logging
import zlib
from base64 import b64decode, b64encode
from typing import Any

import numpy as np

from aggregator.models.feeders import WHOLE_FLEET
from aggregator.planning.control_group import KEPT_S, GroupRecord, Sample, load_share
from aggregator.planning.estimate import Day, FleetEstimate, Sent
from aggregator.planning.fleet_model import PARAMETERS
from aggregator.service.event_records import read_samples
from aggregator.storage.store import Store, read_value
from shared.programs import PERIOD_S

VERSION = 2
"""Version 1 was a list of some of the record's numbers."""
_KEPT_ELSEWHERE = "sample", "samples"
"""The configuration gives the first, and the control group's samples have a table."""
_OF_A_ROUND = "time_s", "power", "feeder", "control", "period", "steered_s", "no_offset_s"
"""The fields that change with every tally. They are small, and are stored after every round."""
VERSION_1_PARAMETERS = (
    *(
        "size",
        "gains_c",
        "storage",
        "air",
        "coupling",
        "response",
        "units",
        "units_spread",
        "cycle",
    ),
    *("warm_margin", "ordinary_c", "sun", "daily_cosine_c", "daily_sine_c", "outdoor_error_c"),
    *("sun_error", "heat_setpoint_c", "heat_units", "heat_cop", "front_c"),
)
_log = logging.getLogger(__name__)


def estimate_key(houses: str, feeder: str = WHOLE_FLEET) -> str:
    return f"estimate for {houses} houses" + (feeder and f" on feeder {feeder}")


def round_key(houses: str, feeder: str = WHOLE_FLEET) -> str:
    return f"last round of the {estimate_key(houses, feeder)}"


def memory_key(program: str, houses: str, feeder: str = WHOLE_FLEET) -> str:
    return f"memory 1 of {program} for {houses} houses" + (feeder and f" on feeder {feeder}")


def document_of(estimate: FleetEstimate, sent: Sent) -> dict[str, Any]:
    """`sent` is the signal of the round that the estimate opened."""
    return {"version": VERSION, "estimate": _encoded(estimate), "sent": _encoded(sent)}


def round_document_of(estimate: FleetEstimate, sent: Sent) -> dict[str, Any]:
    """What has changed since the first round of the period."""
    fields = {name: _encoded(getattr(estimate, name)) for name in _OF_A_ROUND}
    return {"version": VERSION, "estimate": fields, "sent": _encoded(sent)}


def read_estimate(
    store: Store, houses: str, fresh: FleetEstimate, feeder: str = WHOLE_FLEET
) -> tuple[FleetEstimate, Sent]:
    """`fresh` is that of a new fleet, and stands where the store has none."""
    document = read_value(store, estimate_key(houses, feeder))
    if feeder and not document:
        return fresh, Sent()
    if not document:
        if kept := read_value(store, memory_key("estimator", houses)):
            control = with_lots_of(fresh.control, _samples_until(store, kept[0]))
            return from_version_1(fresh, kept[1:])._replace(control=control), Sent()
        # The first release kept three parameters, after `track`'s time and offset.
        kept = read_value(store, memory_key("track", houses)) or []
        return with_version_1_parameters(fresh, kept[2:]), Sent()
    if document["version"] != VERSION:
        _log.warning("a later release stored the estimate, so the fleet is calibrated afresh")
        return fresh, Sent()
    estimate: FleetEstimate = _decoded(document["estimate"], fresh)
    later = read_value(store, round_key(houses, feeder))
    if (
        later
        and later["version"] == VERSION
        and later["estimate"]["period"]["start_s"] == estimate.period.start_s
    ):
        estimate, document = _decoded(later["estimate"], estimate), later
    sample = fresh.model.with_modes(estimate.modes.cooling, estimate.modes.heating).sample
    estimate = estimate._replace(
        model=estimate.model._replace(sample=sample),
        control=estimate.control._replace(samples=_samples_until(store, estimate.time_s, feeder)),
    )
    return estimate, _decoded(document["sent"], Sent())


def from_version_1(fresh: FleetEstimate, memory: list[float]) -> FleetEstimate:
    ordinal, peak_kw, warm_c_h, steered_h, bias, _, *parameters = memory
    return with_version_1_parameters(fresh, parameters)._replace(
        day=Day(int(ordinal), peak_kw, warm_c_h, steered_h),
        feeder=fresh.feeder._replace(nameplate_bias=bias),
    )


def with_version_1_parameters(fresh: FleetEstimate, values: list[float]) -> FleetEstimate:
    """They were fitted beside others that are gone, so they keep the variance of a new fleet's."""
    named = dict(zip(VERSION_1_PARAMETERS, values, strict=False))
    parameters = np.array([named.get(name, 0.0) for name in PARAMETERS])
    model = fresh.model._replace(parameters=parameters, mean_parameters=parameters)
    return fresh._replace(model=model)


def with_lots_of(control: GroupRecord, samples: tuple[Sample, ...]) -> GroupRecord:
    """Version 1 knew the control group only from its samples."""
    if not samples:
        return control
    last, share = samples[-1], load_share(samples, samples[-1])
    return control._replace(
        samples=samples, share=share, drawn_s=last.drawn_s, redraw_s=last.apart_until_s
    )


def _samples_until(store: Store, time_s: float, feeder: str = WHOLE_FLEET) -> tuple[Sample, ...]:
    return tuple(read_samples(store, time_s - KEPT_S, time_s + PERIOD_S, feeder))


def _encoded(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return b64encode(zlib.compress(value.astype(_precision(value)).tobytes())).decode()
    if hasattr(value, "_fields"):
        named = value._asdict().items()
        return {name: _encoded(each) for name, each in named if name not in _KEPT_ELSEWHERE}
    return [_encoded(each) for each in value] if isinstance(value, tuple) else value


def _decoded(value: Any, like: Any) -> Any:
    """`like` is a value of the same type and shape. It gives the fields that are not stored."""
    if isinstance(like, np.ndarray):
        numbers = np.frombuffer(zlib.decompress(b64decode(value)), _precision(like))
        return numbers.astype(np.float64).reshape(like.shape)
    if isinstance(value, dict):
        return like._replace(**{key: _decoded(value[key], getattr(like, key)) for key in value})
    if isinstance(value, list):
        return tuple(_decoded(each, like[0] if like else None) for each in value)
    return value


def _precision(array: np.ndarray) -> str:
    """The houses' temperatures are most of the record, and single precision is ample for them."""
    return "<f4" if array.ndim > 2 else "<f8"
