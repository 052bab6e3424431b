"""What every service that is fetched from has in common."""

import io
import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC, tzinfo
from typing import Any, NamedTuple
from urllib.parse import quote_plus, urlencode

import numpy as np
from pydantic import SecretStr

from aggregator.errors import InputError, RunError
from aggregator.inputs.tables.writing import write_series
from aggregator.service.config import Inputs
from aggregator.service.config.values import reveal
from aggregator.service.web_requests import Reply, request

HOUR_S = 3600
_TELLING_RUN = 8
"""So many characters of a secret in a row are hidden, since a reply may quote only a part."""
_LONGEST_EXPLANATION = 200


class FeedError(RunError):
    def __init__(self, text: str, *, wait_s: float = 0, lasting: bool = False) -> None:
        """`wait_s` is the least before the next try. A `lasting` one will hardly just pass."""
        super().__init__(text)
        self.wait_s, self.lasting = wait_s, lasting


class Wanted(NamedTuple):
    kind: str
    now_s: float
    since_s: float
    """From when prices are missing."""
    zone: tzinfo
    """The fleet's."""
    fetched_s: float | None = None
    """When this kind was last fetched and stored, since the service started."""


class Source(ABC):
    """Turns a service's replies into files that the readers know."""

    inputs: Inputs | None = Inputs()
    """How its files are read. None for the configuration's `[inputs]`."""
    publication: tuple[tzinfo, float] | None = None
    """The market's zone, and the hour of its day from which tomorrow's prices are expected."""
    first_retry_s: float = 60
    throttled_s: float = 600
    realtime_stale_s: float = 2 * HOUR_S
    most_values: float = 300_000
    """In a reply that it takes apart itself, in the service's process. A page has under a third."""

    def __init__(self) -> None:
        self.fresh_for_s = 0.0
        """How long the last reply asked not to be fetched again."""
        self._secrets: dict[object, str] = {}

    @abstractmethod
    def fetch(self, wanted: Wanted) -> list[bytes]:
        """No files if the service has nothing yet. Raises RunError or InputError."""

    def every_s(self, kind: str) -> float:
        return HOUR_S if kind == "forecast" else 900

    def secret(self, given: SecretStr) -> str:
        return self.hide(given, reveal(given))

    def hide(self, use: object, text: str) -> str:
        """Keep this text out of alerts and logs, until another has the same use."""
        self._secrets[use] = text
        return text

    def without_secrets(self, text: str) -> str:
        hidden = np.zeros(len(text), np.bool_)
        for secret in (
            form for each in self._secrets.values() for form in (each, quote_plus(each))
        ):
            run = min(len(secret), _TELLING_RUN)
            for at in range(len(text) - run + 1):
                hidden[at : at + run] |= text[at : at + run] in secret
        return "".join("*" if hide else letter for letter, hide in zip(text, hidden, strict=True))

    def get(
        self,
        url: str,
        query: Mapping[str, object] | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> Reply:
        return request(f"{url}?{urlencode(query, doseq=True)}" if query else url, headers)

    def good(self, reply: Reply, now_s: float, explanation: str | None = None) -> bytes:
        """Its body, unless its status tells of a failure."""
        if reply.status == 200:
            # In JSON and XML, each value, element or attribute comes with one of these.
            if sum(map(reply.body.count, b",[{<=")) > self.most_values:
                raise FeedError(f"The reply has over {self.most_values:,} values.")
            return reply.body
        told = " ".join((_explanation(reply.body) if explanation is None else explanation).split())
        told = self.without_secrets(told[: 2 * _LONGEST_EXPLANATION])[:_LONGEST_EXPLANATION]
        text = (
            f"{reply.host} answered {reply.status}"
            + f": {told.removesuffix('.')}" * bool(told)
            + "."
        )
        wait_s = reply.retry_after_s(now_s)
        if reply.status == 429:
            raise FeedError(
                f"{text} It has had too many requests.", wait_s=max(wait_s, self.throttled_s)
            )
        if reply.status in (400, 401, 403):
            # A wrong password that is tried often can get an account locked.
            raise FeedError(f"{text} Check the feed's settings.", wait_s=HOUR_S, lasting=True)
        raise FeedError(text, wait_s=wait_s)


def _explanation(body: bytes) -> str:
    """From a JSON error, under any of the names that the services use."""
    try:
        fields = json.loads(body[:10_000])
        return str(
            next(
                fields[key]
                for key in ("reason", "detail", "message", "error_description")
                if key in fields
            )
        )
    except (ValueError, TypeError, StopIteration, RecursionError):
        return ""


@contextmanager
def expecting(what: str) -> Iterator[None]:
    """For a block that takes a reply apart. Whatever is not as expected becomes a FeedError."""
    try:
        yield
    except InputError:
        raise
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        ArithmeticError,
        RecursionError,
        SyntaxError,
    ):
        raise FeedError(f"The reply is not {what}, or is damaged.") from None


def as_files(time_s: Sequence[float], columns: Mapping[str, Sequence[Any]]) -> list[bytes]:
    """A CSV file, or none if the first column has no value. None is a missing value."""
    values = {heading: np.array(column, np.float64) for heading, column in columns.items()}
    if np.isnan(next(iter(values.values()))).all():
        return []
    text = io.StringIO()
    write_series(text, np.array(time_s, np.float64), UTC, values)
    return [text.getvalue().encode()]
