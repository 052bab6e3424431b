import numpy as np
import pytest

from hil.scenarios.format import Expectation
from hil.scenarios.measures import measure


@pytest.mark.parametrize(
    ("air_c", "called", "neglect_c"),
    [
        (26.5, [0] * 60, 1.5),
        (26.5, [1] * 60, 0),  # The unit is too small, which is no fault of the thermostat.
        (26.5, [1] * 31 + [0] * 29, 0),  # It is in its lockout.
        (22.0, [1] * 60, 1),
        (22.0, [0] * 60, 0),
    ],
)
def test_neglect_is_an_excursion_that_the_thermostat_was_free_to_act_on(air_c, called, neglect_c):
    record = np.array([[air_c, 24, 1, each, 1] for each in called], float)[:, :, None]
    assert measure(Expectation(measure="neglect_c", at_most=0), record, {}) == [neglect_c]
