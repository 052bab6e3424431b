"""The keys of a table `[feeders.NAME]`."""

from typing import Annotated

from pydantic import Field

from aggregator.inputs.documents import Section
from aggregator.programs.settings import MOST_KW


class FeederSettings(Section):
    cap_kw: float | None = Field(default=None, gt=0, le=MOST_KW)
    """What the feeder may carry, as a mean over five minutes."""
    other_kw: float = Field(default=0.0, ge=-MOST_KW, le=MOST_KW)
    """Its load beside the enrolled homes, for when no meter shows it."""
    targets: list[Annotated[str, Field(min_length=1, max_length=200)]] = Field(
        default=[], max_length=20
    )
    """Further names by which the utility addresses it over OpenADR."""
