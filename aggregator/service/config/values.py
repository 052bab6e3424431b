"""Kinds of value that several parts of the configuration have."""

import os
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, SecretStr

from aggregator.errors import InputError

LOOPBACK_HOSTS = ("127.0.0.1", "localhost", "::1")

ClockTime = Annotated[str, Field(pattern=r"^(([01][0-9]|2[0-3]):[0-5][0-9]|24:00)$")]

Secret = Annotated[SecretStr, Field(strict=False, min_length=1)]
"""The secret itself, `env:NAME` or `file:PATH`."""


def reveal(secret: SecretStr) -> str:
    """It is read at each use, so a file's secret can be changed while the service runs."""
    source, _, name = (text := secret.get_secret_value()).partition(":")
    if source == "env" and not (text := os.environ.get(name, "")):
        raise InputError(f"the environment variable {name} is not set.")
    if source == "file":
        try:
            text = Path(name).read_text("utf-8-sig")
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", "it is not UTF-8")
            raise InputError(f"the secret in {name} cannot be read: {cause}.") from None
    if not (text.strip() and text.strip().isprintable()):
        raise InputError("a secret must be one line of text.")
    return text.strip()


def check_url(url: str) -> str:
    """The message does not quote it, since it may hold a token."""
    try:
        parts = urlsplit(url)
        good = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        good = False
    if not good:
        raise InputError("give an address that begins with https:// or http://")
    return url


Url = Annotated[str, AfterValidator(check_url)]
