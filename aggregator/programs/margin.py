"""How far below the cap to clear, from the tally's noise and from how recent periods turned out."""

from collections import deque
from math import hypot, sqrt

_DEVIATIONS = 2.7
"""The margin, in standard deviations of recent errors. It leaves about one congested period in
three hundred over the cap. A larger one would use up the homes' stored cooling sooner, and so be no
safer."""
_RECENT_PERIODS = 36
_BIAS_GAIN = 0.15
_UNTRIED_ERROR = 0.01
"""The assumed error of the bids, as a share of the load, until errors have been measured."""
_UNTRIED_PERIODS = 6


class Margin:
    def __init__(self) -> None:
        self.bias_kw = 0.0
        """What the fleet has lately drawn beyond what was cleared."""
        self._surprises_kw = deque[float](maxlen=_RECENT_PERIODS)

    def record(self, miss_kw: float) -> None:
        """`miss_kw` is a period's measured power less its cleared power."""
        self._surprises_kw.append(miss_kw - self.bias_kw)
        self.bias_kw += _BIAS_GAIN * self._surprises_kw[-1]

    def size_kw(self, noise_kw: float, load_kw: float) -> float:
        squares = _UNTRIED_PERIODS * hypot(noise_kw, _UNTRIED_ERROR * load_kw) ** 2
        squares += sum(surprise**2 for surprise in self._surprises_kw)
        spread_kw = sqrt(squares / (_UNTRIED_PERIODS + len(self._surprises_kw)))
        return self.bias_kw + _DEVIATIONS * spread_kw
