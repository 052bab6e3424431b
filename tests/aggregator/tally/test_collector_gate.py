from contextlib import suppress

import pytest
from cryptography.hazmat.primitives.asymmetric import rsa
from hypothesis import given
from hypothesis import strategies as st

from aggregator.tally import collector_gate
from aggregator.tally.unmasking import sign_signal
from shared.wire import Refused
from tests.cohorts import NOW, UPTIME, make_signal

KEY = rsa.generate_private_key(65537, 2048)


def taken(offsets_s):
    """Which of these rounds are admitted, each offered when the clock shows its number."""
    gate, found = collector_gate.CollectorGate(KEY.public_key().public_numbers().n, 1), []
    for offset_s in offsets_s:
        message = sign_signal(make_signal(NOW + offset_s), KEY)
        with suppress(Refused):
            found.append(gate.admit(message, False, NOW + offset_s, UPTIME)[0].round - NOW)
    return found


@pytest.mark.parametrize("step_s", [20, 40, 300, 3600, 10**8])
def test_no_round_is_missed_after_a_clock_that_was_ahead_is_put_right(step_s):
    rounds = [0, 10, 20 + step_s, 30 + step_s, 40 + step_s, *range(31, 120, 10)]
    assert taken(rounds) == rounds


@given(st.lists(st.sampled_from([0, 1, 10, 20, 30, 200, 400, 410, 800, 5000]), max_size=25))
def test_no_round_is_taken_twice_however_the_clock_jumps_and_little_is_remembered(offsets_s):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(collector_gate, "_REMEMBERED_ROUNDS", 3)
        found = taken(offsets_s)
    assert len(set(found)) == len(found)
    assert found[:1] == offsets_s[:1]
