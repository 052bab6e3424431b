"""The bridge's file of settings."""

from hashlib import sha256
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from aggregator.inputs.documents import Section, checked, read_toml
from aggregator.service.config.values import Secret, check_url


def _page(address: str) -> str:
    return check_url(address if "://" in address else f"http://{address}").rstrip("/")


def _named_apart(thermostats: "list[Thermostat]") -> "list[Thermostat]":
    if len({each.key for each in thermostats}) < len(thermostats):
        raise ValueError("give each thermostat a name of its own")
    return thermostats


class Thermostat(Section):
    name: str = Field(min_length=1, max_length=60)
    address: Annotated[str, AfterValidator(_page)]
    pin: Secret

    @property
    def key(self) -> str:
        """Home Assistant knows it by this, so it outlasts a change of address."""
        return "thermoflock_" + sha256(self.name.casefold().encode()).hexdigest()[:10]


class Broker(Section):
    host: str = Field(min_length=1)
    port: int = Field(default=1883, ge=1, le=65_535)
    tls: bool = False
    username: str | None = None
    password: Secret | None = None
    discovery_prefix: str = Field(default="homeassistant", min_length=1)


class BridgeSettings(Section):
    version: Literal[1]
    broker: Broker
    thermostat: Annotated[list[Thermostat], AfterValidator(_named_apart)] = Field(
        min_length=1, max_length=50
    )
    poll_s: float = Field(default=10, ge=0.2, le=300)


def load_settings(path: Path) -> BridgeSettings:
    return checked(BridgeSettings, read_toml(path), path)
