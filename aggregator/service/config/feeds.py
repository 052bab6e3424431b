"""The `[[feeds]]` of the configuration: where prices, weather and load are fetched from."""

from typing import Annotated, Literal

from pydantic import Field

from aggregator.inputs.documents import Section
from aggregator.service.config.values import Secret, Url

FileKind = Literal["prices", "forecast", "realtime", "signal", "observations", "load"]


class _Feed(Section):
    name: str | None = Field(default=None, min_length=1, max_length=40)
    """For alerts and the dashboard. By default its source."""


class _WeatherFeed(_Feed):
    latitude: float = Field(ge=-90, le=90)
    longitude: float = Field(ge=-180, le=180)


class OpenMeteoFeed(_WeatherFeed):
    source: Literal["open-meteo"]
    kinds: list[Literal["forecast", "observations"]] = Field(
        ["forecast", "observations"], min_length=1
    )
    api_key: Secret | None = None
    base_url: Url | None = None
    """By default the customers' address with a key, and the free one without."""


class NwsFeed(_WeatherFeed):
    source: Literal["nws"]
    kinds: list[Literal["forecast", "observations"]] = Field(
        ["forecast", "observations"], min_length=1
    )
    contact: str = Field(min_length=3, max_length=100)
    station: str | None = None
    """By default the first with a reading, of three that the service lists for the place."""
    base_url: Url = "https://api.weather.gov"


class EntsoeFeed(_Feed):
    source: Literal["entsoe"]
    kinds: list[Literal["prices"]] = Field(["prices"], min_length=1)
    area: str = Field(min_length=16, max_length=16)
    """The bidding zone's EIC code."""
    token: Secret
    base_url: Url = "https://web-api.tp.entsoe.eu/api"


class ErcotFeed(_Feed):
    source: Literal["ercot"]
    kinds: list[Literal["prices", "realtime"]] = Field(["prices", "realtime"], min_length=1)
    node: str = Field(min_length=1)
    username: Secret
    password: Secret
    subscription_key: Secret
    base_url: Url = "https://api.ercot.com/api/public-reports"
    login_url: Url = (
        "https://ercotb2c.b2clogin.com/ercotb2c.onmicrosoft.com/B2C_1_PUBAPI-ROPC-FLOW"
        "/oauth2/v2.0/token"
    )


class EiaFeed(_Feed):
    source: Literal["eia"]
    kinds: list[Literal["load"]] = Field(["load"], min_length=1)
    respondent: str = Field(pattern="^[A-Z0-9]{2,6}$")
    """The balancing authority's code, such as ERCO."""
    api_key: Secret
    base_url: Url = "https://api.eia.gov"


class UrlFeed(_Feed):
    source: Literal["url"]
    kind: FileKind
    url: Secret
    headers: dict[str, Secret] = {}
    every_minutes: int = Field(default=60, ge=1, le=1440)

    @property
    def kinds(self) -> list[FileKind]:
        return [self.kind]


Feed = Annotated[
    OpenMeteoFeed | NwsFeed | EntsoeFeed | ErcotFeed | EiaFeed | UrlFeed,
    Field(discriminator="source"),
]
