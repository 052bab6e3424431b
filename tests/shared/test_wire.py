import json
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from hypothesis import given
from hypothesis import strategies as st

from aggregator.tally.keys import derive_key
from aggregator.tally.sums import decode_sum, encode_sum, total_mask
from shared.clipping import clip_answer
from shared.masks import Mask
from shared.signature import verify
from shared.wire import Field, Refused, decode_report, decode_signal, encode_report, encode_signal
from tests.cohorts import make_signal

VECTORS = Path(__file__).parents[2] / "docs" / "vectors-1.json"
V = json.loads(VECTORS.read_text())
SIGNAL, REPORT, SUM = (bytes.fromhex(V[key]) for key in ("signal", "report", "sum_of_that_report"))
COLLECTOR = Ed25519PrivateKey.from_private_bytes(bytes.fromhex(V["collector_signing_seed"]))

# The vectors were made with `cryptography` and `hmac`, and none of the project's code.
CHECK = f"""
import json
from binascii import unhexlify as raw
from shared.masks import Mac, Mask
from shared.signature import verify
from shared.wire import decode_signal, encode_report, encode_signal
with open({str(VECTORS)!r}) as file:
    v = json.load(file)
message, nonce = raw(v["signal"]), raw(v["nonce"])
digest = verify(int.from_bytes(raw(v["modulus"]), "big"), message)
assert digest == raw(v["signal_digest"])
signal = decode_signal(message)
says = dict(signal.__dict__)
says["fields"] = [[f.kind, f.slots, f.bound, f.micro_epsilon] for f in signal.fields]
says["values"] = list(signal.values)
assert says == v["signal_says"], says
assert encode_signal(signal) == message[:-256]
slots = v["noisy_slots"]
for party in "aggregator", "collector":
    words = Mask(raw(v[party + "_mask_key"])).words(nonce, signal.round, 6)
    assert list(words) == v[party + "_mask"]
    slots = [(slot + word) & 0xFFFFFFFF for slot, word in zip(slots, words)]
report = encode_report(signal.round, v["device"], nonce, slots)
assert report + Mac(raw(v["mac_key"])).tag(digest, report) == raw(v["report"])
print("all match")
"""


def test_the_vectors_pass_on_cpython(capsys):
    exec(CHECK, {})
    assert capsys.readouterr().out == "all match\n"


def test_the_vectors_pass_on_micropython(micropython):
    assert micropython(CHECK).strip() == "all match"


def test_the_vectors_of_keys_and_sums_pass():
    for party, purpose, key in (
        ("aggregator", "mask", "aggregator_mask_key"),
        ("collector", "mask", "collector_mask_key"),
        ("collector", "mac", "mac_key"),
    ):
        assert derive_key(bytes.fromhex(V[f"{party}_secret"]), purpose, V["device"]).hex() == V[key]
    total = decode_sum(SUM, COLLECTOR.public_key())
    mask = total_mask(
        [Mask(bytes.fromhex(V["aggregator_mask_key"]))], total.members, total.round, 6
    )
    assert (total.words - mask).view(np.int32).tolist() == V["noisy_slots"]
    assert encode_sum(total, COLLECTOR) == SUM


def damaged(message):
    flip = st.tuples(st.integers(0, len(message) - 1), st.integers(1, 255)).map(
        lambda at: message[: at[0]] + bytes([message[at[0]] ^ at[1]]) + message[at[0] + 1 :]
    )
    cut = st.integers(0, len(message) - 1).map(lambda end: message[:end])
    longer = st.binary(min_size=1, max_size=700).map(lambda more: message + more)
    begun = st.binary(max_size=700).map(lambda rest: message[:2] + rest)
    return flip | cut | longer | begun | st.binary(max_size=700)


@given(damaged(SIGNAL))
def test_no_damaged_signal_passes(message):
    with pytest.raises(Refused):  # noqa: PT012
        decode_signal(message)
        verify(int(V["modulus"], 16), message)


@given(st.binary(min_size=19, max_size=19), st.binary(min_size=24, max_size=24))
def test_whatever_signal_decodes_is_safe_to_use(head, rest):
    with suppress(Refused):
        signal = decode_signal(b"\1\1" + head[:-2] + b"\2\2" + rest + bytes(256))
        assert all(0 < field.noise_scale() <= 2**20 for field in signal.fields)
        assert np.isfinite(signal.values).all()
        assert signal.slots() <= 128


@given(damaged(REPORT))
def test_a_damaged_report_is_refused_or_decodes_to_its_own_bytes(message):
    with suppress(Refused):
        number, device, nonce, slots = decode_report(message)
        words = np.frombuffer(slots, ">u4").tolist()
        assert encode_report(number, device, nonce, words) == message[:-16]


@given(damaged(SUM))
def test_no_damaged_sum_passes(message):
    with pytest.raises(Refused):
        decode_sum(message, COLLECTOR.public_key())


@pytest.mark.parametrize(
    "changes",
    [
        {"values": (float("nan"),)},
        {"values": (float("inf"),)},
        {"quorum": 0},
        {"valid_s": 3601},
        {"round_s": 0},
        {"round_s": 31},
        {"values": (0.0,) * 17},
        {"fields": (Field(1, 1, 800, 10**6),) * 9},
        {"fields": (Field(1, 0, 800, 10**6),)},
        {"fields": (Field(1, 1, 0, 10**6),)},
        {"fields": (Field(1, 1, 1024, 976),)},
        {"fields": (Field(1, 1, 800, 0),)},
        {"fields": (Field(1, 129, 800, 10**6),)},
    ],
)
def test_a_signal_that_makes_no_sense_is_refused_even_if_signed(changes):
    with pytest.raises(Refused, match="malformed"):
        decode_signal(encode_signal(make_signal(**changes)) + bytes(256))


def test_a_signal_at_every_limit_crosses_the_wire_whole():
    fields = (Field(3, 16, 1024, 1954),) * 8
    sent = make_signal(quorum=1, round_s=3600, valid_s=3600, fields=fields, values=(0.5,) * 16)
    heard = decode_signal(encode_signal(sent) + bytes(256))
    assert vars(heard) | {"fields": fields} == vars(sent)
    assert list(map(vars, heard.fields)) == list(map(vars, fields))


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (b"\2" + SIGNAL[1:], "version"),
        (b"\1\2" + SIGNAL[2:], "malformed"),
        (SIGNAL[:20], "malformed"),
        (SIGNAL.ljust(600), "malformed"),
        (SIGNAL.ljust(601), "oversized"),
    ],
)
def test_a_message_of_another_version_kind_or_size_is_refused_as_such(message, reason):
    with pytest.raises(Refused, match=f"^{reason}$"):
        decode_signal(message)


def test_unknown_weather_crosses_the_wire():
    message = encode_signal(make_signal(outdoor_c=float("nan"))) + bytes(256)
    assert np.isnan(decode_signal(message).outdoor_c)


@given(st.lists(st.floats(), min_size=1, max_size=60), st.integers(1, 65_535))
def test_no_answer_gets_past_the_clip(amounts, bound):
    clip_answer(amounts, len(amounts), bound)
    assert min(amounts) >= 0
    assert sum(amounts) <= bound


def test_the_clip_keeps_the_total_of_many_small_steps():
    amounts = [0.004] * 50
    clip_answer(amounts, 50, 800)
    assert sum(amounts) == 20
