"""What the VEN keeps across a restart."""

from pydantic import BaseModel

from aggregator.service.openadr.calls import OK, Call


class Taken(BaseModel):
    call: Call
    shift_s: int = 0
    refusal: str | None = None
    answered: bool = False
    listed: bool = True
    reported: int = 0
    """In OpenADR 3, how many of its intervals."""
    response_code: int = OK
    """In 2.0b, the error that goes with the refusal, if it is one."""
    feeders: tuple[str, ...] = ()
    """Those that it is addressed to. With none it is for the whole fleet."""


class ReportRequest(BaseModel):
    every_s: int
    back_s: int
    sent_s: int
    until_s: int
    metadata: bool = False
    """Whether it asks for the list of reports on offer, and not for readings."""


class Memory(BaseModel):
    party: str = ""
    """The VTN's address and our name, to which the rest belongs."""
    ven_id: str = ""
    registration_id: str = ""
    poll_s: int = 0
    requests: dict[str, ReportRequest] = {}
    sent_until_s: dict[int, int] = {}
    """By the length of a reading. A VTN that asks anew after a restart is served from there."""
    taken: dict[str, Taken] = {}
    judged_by: tuple[str, bool] = "", False
    """The settings by which they were taken or refused, and whether the fleet was released."""
    event_ids: list[int] = []
    """Those that are wanted. If one is cancelled, an operator did it."""
    orders: dict[int, tuple[str, int]] = {}
    """The same for caps, each with its call and its end."""
    vtn_id: str = ""
    requested_ven_id: str | None = None
    """The setting `ven_id` at the time of the registration."""
    register_again: bool = False
