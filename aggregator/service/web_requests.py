"""One HTTP request to the outside world, within limits of time and size.

An address may hold a token, so no error and no log has more of it than the host.
"""

import re
import ssl
import threading
import time
import urllib.request
from base64 import b64encode
from collections.abc import Mapping
from concurrent.futures import Future
from email.message import Message
from email.utils import parsedate_to_datetime
from http.client import HTTPException, HTTPResponse
from importlib.metadata import version
from typing import Any, NamedTuple
from urllib.parse import quote, unquote, urlsplit

from aggregator.errors import RunError
from aggregator.service.config.values import LOOPBACK_HOSTS, check_url

PATIENCE_S = 30.0
"""For the whole request, however slowly its reply drips."""
MOST_BYTES = 32 * 1024 * 1024
USER_AGENT = f"thermoflock/{version('thermoflock')}"


class Reply(NamedTuple):
    host: str
    status: int
    headers: Message
    body: bytes

    def fresh_for_s(self) -> float:
        """By its `Cache-Control`."""
        found = re.search(r"(?<!-)max-age=(\d{1,9})", self.headers.get("Cache-Control", ""))
        return float(found[1]) if found else 0.0

    def retry_after_s(self, now_s: float) -> float:
        text = self.headers.get("Retry-After", "").strip()
        try:
            return (
                float(int(text))
                if text.isdecimal()
                else parsedate_to_datetime(text).timestamp() - now_s
            )
        except (ValueError, OverflowError):
            return 0.0


def request(
    url: str,
    headers: Mapping[str, str] | None = None,
    body: bytes | None = None,
    tls: ssl.SSLContext | None = None,
) -> Reply:
    """A GET, or with a body a POST. Any status is a reply; having none is a RunError.

    A GET follows redirections, and `headers` go only to the first address.
    """
    host, future = urlsplit(check_url(url)).hostname or "", Future[Reply]()
    deadline = time.monotonic() + PATIENCE_S

    def run() -> None:
        try:
            future.set_result(_exchange(url, host, headers or {}, body, deadline, tls))
        except Exception as error:
            future.set_exception(error)

    # A socket's time-out bounds neither a look-up nor headers that come a byte at a time.
    threading.Thread(target=run, daemon=True).start()
    try:
        return future.result(PATIENCE_S)
    except (OSError, HTTPException, ValueError) as error:
        raise RunError(f"{host} {_cause(getattr(error, 'reason', error))}.") from None


def _exchange(
    url: str,
    host: str,
    headers: Mapping[str, str],
    body: bytes | None,
    deadline: float,
    tls: ssl.SSLContext | None,
) -> Reply:
    parts = urlsplit(url)
    address = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
    agent = {"User-Agent": headers.get("User-Agent", USER_AGENT)}
    asked = urllib.request.Request(quote(address, safe="%/:=&?~#+!$,;'@()*[]"), body, agent)
    if parts.username:
        both = unquote(f"{parts.username}:{parts.password or ''}").encode()
        asked.add_unredirected_header("Authorization", f"Basic {b64encode(both).decode()}")
    for name, value in headers.items():
        asked.add_unredirected_header(name, value)
    with _opener(host, tls).open(asked, timeout=PATIENCE_S) as answer:
        content = bytearray()
        while (answer.length or 0) <= MOST_BYTES >= len(content) and (
            part := answer.read1(1 << 16)
        ):
            content += part
            if time.monotonic() > deadline:
                raise TimeoutError
        if max(answer.length or 0, len(content)) > MOST_BYTES:
            raise RunError(f"{host} sent more than {MOST_BYTES >> 20} MiB.")
        if answer.length:
            raise HTTPException
        return Reply(host, answer.status, answer.headers, bytes(content))


class _FollowGets(urllib.request.HTTPErrorProcessor):
    """A redirected POST would become a GET, and seem to have been delivered."""

    def http_response(self, asked: urllib.request.Request, answer: HTTPResponse) -> Any:
        redirected = asked.data is None and answer.status in (301, 302, 303, 307, 308)
        return super().http_response(asked, answer) if redirected else answer

    def https_response(self, asked: urllib.request.Request, answer: HTTPResponse) -> Any:
        return self.http_response(asked, answer)


def _opener(host: str, tls: ssl.SSLContext | None) -> urllib.request.OpenerDirector:
    """With no handler for `file:` or `ftp:`, to which a server could otherwise redirect."""
    opener, local = urllib.request.OpenerDirector(), host in LOOPBACK_HOSTS
    for handler in (
        urllib.request.ProxyHandler({} if local else None),
        urllib.request.UnknownHandler(),
        urllib.request.HTTPHandler(),
        urllib.request.HTTPSHandler(context=tls),
        urllib.request.HTTPDefaultErrorHandler(),
        urllib.request.HTTPRedirectHandler(),
        _FollowGets(),
    ):
        opener.add_handler(handler)
    return opener


def _cause(error: object) -> str:
    """The texts of other errors can quote the address."""
    if isinstance(error, TimeoutError):
        return f"did not answer within {PATIENCE_S:g} s"
    if isinstance(error, HTTPException):
        return "broke off its reply, or does not speak HTTP"
    if isinstance(error, OSError):
        return f"could not be reached: {error.strerror or type(error).__name__}"
    return "was given an address or a header that cannot be used, or redirected to one"
