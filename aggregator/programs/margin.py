"""How far below the cap to clear, from the tally's noise and from how recent periods turned out."""

from collections import deque
from math import hypot, sqrt

_DEVIATIONS = 3.0
"""The margin, in standard deviations of recent errors. A larger one would use up the homes' stored
cooling sooner, and so be no safer."""
_RECENT_PERIODS = 36
_BIAS_GAIN = 0.15
_UNTRIED_ERROR = 0.007
"""The assumed error, as a share of the load, until errors have been measured."""
_UNTRIED_PERIODS = 12


class Margin:
    def __init__(self) -> None:
        self.bias_kw = 0.0
        """What the fleet has lately drawn beyond what was cleared."""
        self._surprises_kw = deque[float](maxlen=_RECENT_PERIODS)

    def record(self, miss_kw: float) -> None:
        """`miss_kw` is a congested period's measured power less its cleared power.

        A period that falls short is no danger to the cap, so it does not widen the margin.
        """
        self._surprises_kw.append(max(miss_kw - self.bias_kw, 0))
        self.bias_kw = max(self.bias_kw + _BIAS_GAIN * (miss_kw - self.bias_kw), 0)

    def size_kw(self, noise_kw: float, load_kw: float) -> float:
        squares = _UNTRIED_PERIODS * hypot(noise_kw, _UNTRIED_ERROR * load_kw) ** 2
        # Doubled, since only half of the errors are upward.
        squares += 2 * sum(surprise**2 for surprise in self._surprises_kw)
        spread_kw = sqrt(squares / (_UNTRIED_PERIODS + len(self._surprises_kw)))
        return self.bias_kw + _DEVIATIONS * spread_kw
