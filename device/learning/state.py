"""The model of the house, and everything that the learner keeps, in preallocated arrays.

The model is eq. 19 of Li et al., written for the air and for the gap from the air up to the mass.
In a minute each changes by a weighted sum of the terms below, plus noise. Temperatures enter only
as differences, which single precision needs.
"""

from array import array

TYPE_CHECKING = False
if TYPE_CHECKING:
    Singles = array[float]

GAP, ENVELOPE, SUN, ONE, COOLING, HEATING, DERATING = range(7)
"""Mass - air °C, outdoor - air °C, sun kW/m², 1, two duties, and duty × (outdoor - air) / 10."""
TERMS = 7

AIR_NOISE, SHARED_NOISE, GAP_NOISE, SENSOR_NOISE = range(14, 18)
"""A fit is the air's weights, the gap's weights, and these variances (Ω and Σ in the paper)."""
FIT = 18

# fmt: off
FIRST_GUESS = (
    0.13, 0.012, 0.03, 0.008, -0.3, 0.3, 0.0,
    -0.165, -0.012, -0.02, -0.006, 0.295, -0.295, 0.0,
    0.003, -0.002, 0.003, 0.001,
)
# fmt: on
"""A timber-framed house, held loosely."""

WINDOW = 360
RING = 384
"""Minutes kept. The spare ones let readings arrive while a pass over the window is under way."""
PER_C, PER_KW_M2, PER_DUTY = 500.0, 80.0, 120.0
"""Counts to the unit, as minutes are stored."""
MISSING = -32768

BELIEF = 5
"""A belief is the air, the gap, the air's variance, their covariance and the gap's variance."""
COLUMNS = TERMS + 2
"""The sums are of products of the terms and the two noises."""

IDLE, FILTERING, SMOOTHING, MAXIMISING, ADOPTING = range(5)


class Learner:
    def __init__(self) -> None:
        self.fit = array("f", FIRST_GUESS)
        self.fits = 0

        # The minute under way. The air is carried through it by the model, which the readings
        # are seen to miss by `miss_c`.
        self.minute_s = 0.0
        self.duty_s = 0.0
        self.air_c = 0.0
        self.gap_c = 0.0
        self.miss_c = 0.0
        self.reading_age_s = 1e5
        self.weather_fresh = False
        self.live = array("f", bytes(4 * BELIEF))
        self.started = False

        # Past minutes: what acted during each, and the reading at its end.
        self.minutes = 0
        self.readings = array("h", bytes(2 * RING))
        self.outdoors = array("h", bytes(2 * RING))
        self.suns = array("b", bytes(RING))
        self.duties = array("b", bytes(RING))

        # A forecast that sees no readings for five minutes, and the record of such forecasts.
        self.blind_air_c = 0.0
        self.blind_gap_c = 0.0
        self.blind_from_c = 0.0
        self.blind_minutes = 0
        self.error_c2 = 0.0
        self.move_c2 = 0.0
        self.runs_checked = 0
        self.rests_checked = 0
        self.mode = 0

        # The refit under way.
        self.phase = IDLE
        self.refit_at = 60
        self.iterations_left = 0
        self.first = 0
        self.count = 0
        self.done = 0
        self.seen = 0
        self.sensor_sum = 0.0
        self.trial = array("f", FIRST_GUESS)
        self.beliefs = array("f", bytes(4 * BELIEF * WINDOW))
        self.terms = array("f", bytes(4 * COLUMNS))
        self.sums = array("f", bytes(4 * COLUMNS * COLUMNS))
