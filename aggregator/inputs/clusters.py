"""A clusters file: TOML that describes a user's own appliances."""

import json
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from aggregator.analysis.appliances.batteries import Batteries
from aggregator.analysis.appliances.cluster import Cluster
from aggregator.analysis.appliances.portfolio import MAX_APPLIANCES, Portfolio
from aggregator.analysis.appliances.tasks import Tasks
from aggregator.errors import InputError
from aggregator.inputs.tables.table import fold, listing, quote
from aggregator.models.series import Floats

VERSION = 1
MAX_BYTES = 1 << 20
MAX_CLUSTERS = 100
MAX_LEVELS = 50
MAX_DECISIONS = 30_000

_Amount = Annotated[float, Field(ge=0, le=1000)]
_Positive = Annotated[float, Field(ge=0.001, le=1000)]
_Pulse = Annotated[list[_Amount], Field(min_length=1, max_length=576)]
_OneOrMore = Annotated[
    list[_Amount],
    Field(min_length=1, max_length=MAX_LEVELS + 1),
    BeforeValidator(lambda value: value if isinstance(value, list) else [value]),
]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class _File(_Table):
    version: int
    step_minutes: Literal[5, 10, 15, 20, 30, 60]
    hours: Annotated[int, Field(ge=1, le=48)]
    cluster: Annotated[list[dict[str, Any]], Field(min_length=1, max_length=MAX_CLUSTERS)]

    def steps(self, name: str, hours: float) -> int:
        return _whole(name, hours, self.step_minutes / 60, f"{self.step_minutes}-minute steps")


class _Kind(_Table):
    kind: str
    name: str = ""
    arrivals_per_hour: list[Annotated[float, Field(ge=0, le=MAX_APPLIANCES)]]

    def build(self, file: _File) -> Cluster:
        raise NotImplementedError

    def arrivals(self, file: _File, need_steps: int, by_step: int, remedy: str) -> Floats:
        """Spread over each hour's steps. The last to come must have time to finish."""
        per_hour = 60 // file.step_minutes
        expected = np.trim_zeros(np.repeat(self.arrivals_per_hour, per_hour) / per_hour, "b")
        if len(expected) == 0:
            raise InputError("none arrive. Fill in arrivals_per_hour, or delete the cluster.")
        if (end := len(expected) - 1 + max(need_steps, 1)) > by_step:
            raise InputError(
                f"the last to arrive need until hour {end / per_hour:g}, and have until hour "
                f"{by_step / per_hour:g}. End arrivals_per_hour sooner, or raise {remedy}."
            )
        return np.pad(expected, (0, file.hours * per_hour - len(expected)))[:, None]

    def tasks(self, file: _File, pulses_kw: list[list[float]], slack_h: float) -> Tasks:
        slack = file.steps("slack_h", slack_h)
        need, steps = slack + sum(map(len, pulses_kw)), file.steps("hours", file.hours)
        expected = self.arrivals(file, need, steps, "hours")
        return Tasks(expected, tuple(map(np.array, pulses_kw)), slack)

    def batteries(
        self, file: _File, starts: list[int], deadline_h: float, **more: Any
    ) -> Batteries:
        if not 1 <= more["full"] <= MAX_LEVELS:
            raise InputError(
                f"it has {more['full']:,} levels of charge, and 1 to {MAX_LEVELS} are allowed. "
                "Change level_kwh, or step_minutes if it is interruptible."
            )
        if max(*starts, more["needed"]) > more["full"]:
            raise InputError("start_kwh or needed_kwh is over capacity_kwh. Lower it.")
        if deadline_h > file.hours:
            raise InputError(f"deadline_h is past the file's {file.hours} hours. Raise hours.")
        deadline = file.steps("deadline_h", deadline_h)
        need = -((min(starts) - more["needed"]) // more["most_up"])
        expected = self.arrivals(file, need, deadline, "deadline_h and hours")
        shared = expected.repeat(len(starts), axis=1) / len(starts)
        return Batteries(shared, tuple(starts), deadline=deadline, **more)


class _Uninterruptible(_Kind):
    pulse_kw: _Pulse
    slack_h: _Amount

    def build(self, file: _File) -> Cluster:
        return self.tasks(file, [self.pulse_kw], self.slack_h)


class _Chained(_Kind):
    pulses_kw: Annotated[list[_Pulse], Field(min_length=1, max_length=10)]
    slack_h: _Amount

    def build(self, file: _File) -> Cluster:
        return self.tasks(file, self.pulses_kw, self.slack_h)


class _Interruptible(_Kind):
    power_kw: _Positive
    run_h: _OneOrMore
    deadline_h: _Positive

    def build(self, file: _File) -> Cluster:
        runs = [file.steps("run_h", hours) for hours in self.run_h]
        full, rates = max(runs), {"level_kw": self.power_kw, "most_up": 1, "most_down": 0}
        starts = [full - run for run in runs]
        return self.batteries(file, starts, self.deadline_h, full=full, needed=full, **rates)


class _Ideal(_Kind):
    capacity_kwh: _Positive
    level_kwh: _Positive
    start_kwh: _OneOrMore
    needed_kwh: _Amount = 0
    deadline_h: _Positive | None = None

    def rates(self, level_kw: float) -> tuple[int, int]:
        return MAX_LEVELS, MAX_LEVELS

    def build(self, file: _File) -> Cluster:
        def levels(name: str, kwh: float) -> int:
            return _whole(name, kwh, self.level_kwh, f"levels of {self.level_kwh:g} kWh")

        level_kw = self.level_kwh * 60 / file.step_minutes
        most_up, most_down = self.rates(level_kw)
        return self.batteries(
            file,
            [levels("start_kwh", kwh) for kwh in self.start_kwh],
            self.deadline_h or file.hours,
            full=levels("capacity_kwh", self.capacity_kwh),
            needed=levels("needed_kwh", self.needed_kwh),
            level_kw=level_kw,
            most_up=most_up,
            most_down=most_down,
        )


class _RateLimited(_Ideal):
    charge_kw: _Positive
    discharge_kw: _Amount = 0

    def rates(self, level_kw: float) -> tuple[int, int]:
        unit = f"levels a step, each {level_kw:g} kW"
        up = _whole("charge_kw", self.charge_kw, level_kw, unit)
        return up, _whole("discharge_kw", self.discharge_kw, level_kw, unit)


_KINDS: dict[str, type[_Kind]] = {
    "ideal-battery": _Ideal,
    "rate-limited": _RateLimited,
    "interruptible": _Interruptible,
    "uninterruptible": _Uninterruptible,
    "chained": _Chained,
}
_Model = TypeVar("_Model", bound=_Table)


def read_clusters(path: Path) -> Portfolio:
    place = str(path)
    try:
        text = _text(path)
        file = _check(_File, _parse(text))
        lines = [at for at, line in enumerate(text.split("\n"), 1) if line.lstrip()[:2] == "[["]
        clusters = []
        for index, entry in enumerate(file.cluster):
            line = f", line {lines[index]}" if len(lines) == len(file.cluster) else ""
            name = quote(str(entry["name"])) if "name" in entry else index + 1
            place = f"{path}{line}, cluster {name}"
            if (kind := fold(str(entry.get("kind")))) not in _KINDS:
                raise InputError(f"its kind is missing or unknown. Give one of {listing(_KINDS)}.")
            clusters.append(_check(_KINDS[kind], entry).build(file))
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    if (count := sum(cluster.expected.sum() for cluster in clusters)) > MAX_APPLIANCES:
        raise InputError(
            f"{path}: {count:,.0f} appliances arrive. Give at most {MAX_APPLIANCES:,}."
        )
    if (size := sum(c.width * len(c.expected) for c in clusters)) > MAX_DECISIONS:
        raise InputError(
            f"{path}: a day takes {size:,} decisions, and the limit is {MAX_DECISIONS:,}. "
            "Raise step_minutes or level_kwh, or give fewer clusters."
        )
    return Portfolio(tuple(clusters), 60 // file.step_minutes)


def _text(path: Path) -> str:
    if path.exists() and not path.is_file():
        raise InputError("it is not an ordinary file. Save the clusters in one.")
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise InputError("it is over 1 MiB. Give fewer clusters.")
    # TOML starts with ASCII as JSON does. Bytes of a code page can only be in a name or a comment.
    text = content.decode(json.detect_encoding(content), "replace")
    return "\n".join(text.splitlines())


def _parse(text: str) -> dict[str, Any]:
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not TOML: {error}. See docs/appliances.md.") from None
    if content.get("version") != VERSION:
        raise InputError(f"this release reads files that begin with `version = {VERSION}`.")
    return content


def _check(model: type[_Model], content: dict[str, Any]) -> _Model:
    try:
        return model.model_validate(content)
    except ValidationError as error:
        # A misspelt key is also a missing one, and the misspelling is the cause.
        first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        key = quote(str(first["loc"][0]))
        if first["type"] == "extra_forbidden":
            problem = f"{key} is unknown. The keys are {', '.join(model.model_fields)}."
        elif first["type"] == "missing":
            problem = f"{key} is missing. Add it."
        else:
            problem = f"{key} is wrong. {first['msg']}."
        raise InputError(problem) from None


def _whole(name: str, value: float, unit: float, units: str) -> int:
    """A duration must be whole steps. Rounding it would change a deadline, so the user chooses."""
    count = round(value / unit)
    if abs(value / unit - count) > 0.01 or (value and not count):
        raise InputError(
            f"{name} = {value:g} is not a whole number of {units}. "
            f"Give {max(count, 1) * unit:.4g}, for example."
        )
    return count
