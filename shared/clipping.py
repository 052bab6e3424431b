"""Bound what one home can add to a tally, which is what the noise is scaled to."""

from shared.wire import UNITS

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import MutableSequence


def clip_answer(answer: "MutableSequence[float]", slots: int, bound: int) -> None:
    """Turn the first `slots` amounts into whole slot units, none negative, at most `bound` in all.

    The running total is what is rounded, so that a curve's small steps do not all round away.
    """
    total = 0.0
    given = 0
    for slot in range(slots):
        if answer[slot] > 0:
            total = min(total + answer[slot] * UNITS, bound)
        answer[slot] = int(total + 0.5) - given
        given = int(total + 0.5)
