"""The keys of `[dashboard]`."""

from ipaddress import ip_address
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field

from aggregator.inputs.documents import Section
from aggregator.service.config.values import LOOPBACK_HOSTS, Secret, Url


def _ip_address(text: str) -> str:
    try:
        return str(ip_address(text))
    except ValueError:
        raise ValueError("give the IP address that the proxy connects from") from None


def _encrypted(url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme != "https" and parts.hostname not in LOOPBACK_HOSTS:
        raise ValueError("give an address that begins with https://")
    return url


class OpenId(Section):
    issuer: Annotated[Url, AfterValidator(_encrypted)]
    client_id: str = Field(min_length=1)
    client_secret: Secret
    name_claim: str = Field(default="email", min_length=1)
    """The claim that has the name of the person's account."""


class Dashboard(Section):
    host: str = "127.0.0.1"
    port: int = Field(default=8080, ge=0, le=65_535)
    trusted_proxy: Annotated[str, AfterValidator(_ip_address)] | None = None
    openid: OpenId | None = None
