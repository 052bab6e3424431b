"""The `[alerts]` of the configuration: how an alert reaches a person."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from aggregator.inputs.documents import Section
from aggregator.service.config.values import Secret

_PORTS = {"starttls": 587, "tls": 465, "none": 25}


def _mailbox(text: str) -> str:
    if not re.fullmatch(r"[\w.+=-]+@[\w.-]+", text, re.ASCII):
        raise ValueError("give one plain address, such as operator@example.org")
    return text


_Mailbox = Annotated[str, AfterValidator(_mailbox)]


class Email(Section):
    to: list[_Mailbox] = Field(min_length=1, max_length=20)
    sender: _Mailbox
    host: str = Field(min_length=1)
    security: Literal["starttls", "tls", "none"] = "starttls"
    port: int | None = Field(default=None, ge=1, le=65_535)
    username: str | None = None
    password: Secret | None = None

    @model_validator(mode="after")
    def _can_sign_in(self) -> Self:
        if (self.username is None) != (self.password is None):
            raise ValueError("give both username and password, or neither")
        if self.password and self.security == "none":
            raise ValueError('a password is not sent with security = "none"')
        return self

    @property
    def address(self) -> tuple[str, int]:
        return self.host, self.port or _PORTS[self.security]


class AlertSettings(Section):
    webhook: Secret | None = None
    email: Email | None = None
    raise_after_s: int = Field(default=30, ge=0, le=86_400)
    """An alert that is over sooner is not sent."""
    clear_after_s: int = Field(default=300, ge=0, le=86_400)
    """An alert that returns sooner is the same outage."""
