"""Fixed blocks of homes. A sum has all of a block or none of it, so no sums single out one home."""

from collections.abc import Collection, Iterable
from random import SystemRandom
from typing import NamedTuple

from aggregator.tally.epsilon import DAY_S

_LEAST_LIFE_S, _SILENT_S = 30 * DAY_S, 2 * DAY_S
"""A block that has not been whole for two days is broken up, but only once it is this old. Each new
grouping tells a little more, and whoever runs the broker can silence any home."""


class Block(NamedTuple):
    formed_s: int
    devices: frozenset[int]


class Blocks:
    def __init__(self, blocks: Iterable[Block] = ()) -> None:
        self.whole_s: dict[Block, int | None] = dict.fromkeys(blocks)
        """Each block, and when all of it last reported."""
        self.changes = 0
        self.placed = {device for block in self.whole_s for device in block.devices}

    def counted(self, reporting: Collection[int], size: int, now_s: int) -> set[int]:
        """Those in whole blocks. Devices get their block when they first report."""
        present, counted = set(reporting), set[int]()
        waiting = list(present - self.placed)
        SystemRandom().shuffle(waiting)
        for at in range(0, len(waiting) - size + 1, size):
            self.whole_s[block := Block(now_s, frozenset(waiting[at : at + size]))] = now_s
            self.placed |= block.devices
            self.changes += 1
        for block, whole_s in list(self.whole_s.items()):
            if block.devices <= present:
                counted |= block.devices
                self.whole_s[block] = now_s
            elif whole_s is None:
                self.whole_s[block] = now_s
            elif now_s - whole_s > _SILENT_S and now_s - block.formed_s > _LEAST_LIFE_S:
                del self.whole_s[block]
                self.placed -= block.devices
                self.changes += 1
        return counted
