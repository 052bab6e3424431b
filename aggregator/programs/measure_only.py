"""What runs when there is no weather to steer by."""

from aggregator.models.tally import Tally
from aggregator.planning.outlook import Now
from aggregator.programs.base import Ask, Program, Request
from aggregator.programs.terms import DEFAULT_PROGRAM
from shared.programs import POWER


class MeasureOnly(Program):
    """Tallies the power and steers nobody, since no model can run without the weather."""

    name = DEFAULT_PROGRAM
    _time_s = 0

    def request(self, now: Now, steer: bool) -> Request:
        self._time_s = now.time_s
        return Request((), (Ask(POWER, 1, self.setup.largest_kw, 1.0),))

    def take(self, tally: Tally) -> None:
        self.setup.estimator.take_power_only(tally, self._time_s)
