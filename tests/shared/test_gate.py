"""Which signals pass, to the second. Signatures have tests of their own."""

import pytest

from shared.gate import Gate
from shared.wire import Refused, encode_signal
from tests.cohorts import NOW, UPTIME, make_signal


@pytest.fixture
def verdict():
    gate = Gate(0, 1)
    gate.verify = lambda modulus, message: b"digest"

    def judge(offset_s=0, age_s=0, uptime_s=UPTIME, retained=False, **changes):
        message = encode_signal(make_signal(NOW + offset_s, **changes)) + bytes(256)
        try:
            gate.admit(message, retained, NOW + offset_s + age_s, uptime_s)
        except Refused as refusal:
            return str(refusal)
        return "admitted"

    return judge


@pytest.mark.parametrize(
    ("refused", "reason", "admitted"),
    [
        ({"retained": True}, "retained", {}),
        ({"cohort": 2}, "cohort", {}),
        ({"age_s": 30, "valid_s": 900}, "expired", {"age_s": 29, "valid_s": 900}),
        ({"age_s": 12, "valid_s": 12}, "expired", {"age_s": 11, "valid_s": 12}),
        ({"age_s": -6}, "early", {"age_s": -5}),
        ({"age_s": 2, "uptime_s": 7}, "before boot", {"age_s": 2, "uptime_s": 8}),
    ],
)
def test_a_refusal_has_its_reason_and_does_not_use_up_the_round(verdict, refused, reason, admitted):
    assert [verdict(**refused), verdict(**admitted), verdict()] == [reason, "admitted", "replayed"]


def test_rounds_that_a_wrong_clock_jumped_over_are_admitted_once_each_and_in_order(verdict):
    offsets_s = [0, 10, 1000, 1010, 10, 20, 20, 15, 999, 1000, 1011]
    admitted = [at for at in offsets_s if verdict(at) == "admitted"]
    assert admitted == [0, 10, 1000, 1010, 20, 999, 1011]


def test_an_ordinary_gap_between_rounds_is_never_reopened(verdict):
    assert [verdict(at) for at in (0, 310, 100)] == ["admitted", "admitted", "replayed"]
