"""The `[events]`, the `[peaks]` and the `[openadr]` of the configuration."""

import ssl
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from aggregator.errors import InputError
from aggregator.inputs.documents import Section
from aggregator.models.events import CONFIDENCE, CONTROL_SHARE, MOST_CONFIDENCE
from aggregator.models.peak_rules import ERCOT_4CP, MOST_CHARGE, PeakRule
from aggregator.planning.peaks.calls import MOST_CALLS, Caller
from aggregator.programs.settings import MOST_KW
from aggregator.service.config.values import Secret, Url
from shared.programs import MOST_CONTROL_PERCENT

_Name = Annotated[str, Field(min_length=1, max_length=128, pattern=r"^[^\x00-\x1f]+$")]
_Depth = Annotated[float, Field(gt=0, le=MOST_KW)] | Literal["most"]
_Text = Annotated[str, Field(min_length=1, max_length=4096, pattern=r"^[^\x00-\x1f]+$")]
_ONLY_IN_2 = "ven_id", "market_contexts"
_ONLY_IN_3 = "client_id", "client_secret", "program_id", "token_url", "scope", "audience"
_RSA_CIPHER = "AES128-SHA256"
"""The one that 2.0b requires with RSA certificates. Python omits it: it has no forward secrecy."""


class EventSettings(Section):
    control_share: float = Field(default=CONTROL_SHARE, ge=0, le=MOST_CONTROL_PERCENT / 100)
    stand_by: bool | None = None
    """Whether the next control group is always watched. By default it is with OpenADR."""
    confidence: float = Field(default=CONFIDENCE, ge=0.5, le=MOST_CONFIDENCE)
    tally_bands: bool | None = None
    """Whether the agreed bands are tallied. By default they are unless a collector runs elsewhere,
    whose policy may refuse that."""


def _known_rule(name: str) -> str:
    try:
        return PeakRule.named(name).name
    except InputError as error:
        raise ValueError(str(error).removesuffix(".")) from None


class PeakSettings(Section):
    rule: Annotated[str, AfterValidator(_known_rule)] = ERCOT_4CP
    charge: float = Field(ge=0, le=MOST_CHARGE)
    """Per kW and year."""
    most_calls: int = Field(default=MOST_CALLS, ge=0, le=366)
    ask_first: bool = False

    @property
    def caller(self) -> Caller:
        return Caller(PeakRule.named(self.rule, self.charge), self.most_calls)


class OpenAdr(Section):
    """A relative path begins at the fleet's folder."""

    version: Literal["2.0b", "3.0", "3.1"]
    url: Url
    ven_name: _Name
    certificate: str | None = None
    key: str | None = None
    authority: str | None = None
    client_id: _Name | None = None
    client_secret: Secret | None = None
    program_id: _Name | None = None
    poll_s: int = Field(default=30, ge=1, le=3600)
    levels: dict[Literal["1", "2", "3"], _Depth] = {"1": "most", "2": "most", "3": "most"}
    dispatch: Literal["negative", "positive", "ignore"] = "negative"
    """The sign of a relative dispatch that asks for less load."""
    prices: bool = True
    limits: Literal["market", "track", "ignore"] = "market"
    opt_in_share: float = Field(default=1, ge=0, le=10)
    """It opts in if its offer is at least this share of what is asked."""
    ven_id: _Name | None = None
    """If the utility has allotted one beforehand."""
    targets: list[_Name] = Field(default=[], max_length=20)
    """The groups, resources and parties under which the utility addresses this fleet."""
    market_contexts: list[_Text] = Field(default=[], max_length=20)
    """The programs whose events are followed. With none, all are."""
    token_url: Url | None = None
    scope: _Text | None = None
    audience: _Text | None = None

    @model_validator(mode="after")
    def _can_sign_in(self) -> Self:
        if self.key and not self.certificate:
            raise ValueError("give the certificate that belongs to the key")
        is_2 = self.version == "2.0b"
        if not (is_2 or (self.client_id and self.client_secret)):
            raise ValueError(f"OpenADR {self.version} needs client_id and client_secret")
        if misplaced := [key for key in (_ONLY_IN_3 if is_2 else _ONLY_IN_2) if getattr(self, key)]:
            raise ValueError(f"OpenADR {self.version} has no use for {' or '.join(misplaced)}")
        return self

    def tls_context(self, folder: Path) -> ssl.SSLContext:
        """The VTN is always verified: by `authority` if one is given, and else by the system's."""
        authority, certificate, key = (
            name and folder / name for name in (self.authority, self.certificate, self.key)
        )
        what = "authority"
        try:
            context, what = ssl.create_default_context(cafile=authority), "certificate"
            if certificate:
                context.load_cert_chain(certificate, key, password=b"")
        except (OSError, ValueError) as error:
            raise InputError(
                f"openadr.{what}: give PEM files that can be read, with a key that fits and has no "
                f"password ({getattr(error, 'strerror', error)})."
            ) from None
        if self.version == "2.0b":
            usual = (each["name"] for each in context.get_ciphers())
            context.set_ciphers(":".join([*usual, _RSA_CIPHER]))
        return context
