"""The aggregator's own share of a round for a million homes in a hundred cohorts."""

import os
import time
from datetime import UTC
from hashlib import sha256

import numpy as np
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from aggregator.models.clock import Clock
from aggregator.programs.terms import Terms
from aggregator.service.alerts import Alerts
from aggregator.service.config import Config
from aggregator.service.steering import Steering
from aggregator.tally.keys import derive_key
from aggregator.tally.rounds import Privacy, Rounds
from aggregator.tally.sums import MEMBER, Sum, encode_sum, total_mask
from aggregator.tally.unmasking import Unmasker
from hil.benchmarks.planner import peak_mb
from hil.briefing import Briefing
from hil.synthetic_day import made_up_signal, synthetic_day
from shared.masks import Mask
from shared.wire import SIGNATURE_BYTES, UNITS, Signal


def honest_sum(
    signal: Signal, message: bytes, size: int, secret: bytes, collector: Ed25519PrivateKey
) -> bytes:
    """A collector's answer, for a cohort whose homes draw 3 kW each."""
    members = np.frombuffer(os.urandom(size * MEMBER.itemsize), MEMBER).copy()
    members["device"] = devices = range(signal.cohort * size, (signal.cohort + 1) * size)
    masks = [Mask(derive_key(secret, "mask", device)) for device in devices]
    words = total_mask(masks, members, signal.round, signal.slots()).copy()
    words[:1] += 3 * UNITS * size
    digest = sha256(message[:-SIGNATURE_BYTES]).digest()
    return encode_sum(Sum(signal.cohort, signal.round, digest, size, words, members), collector)


def measure(quick: bool) -> dict[str, float]:
    """Plan, sign, verify, unmask and tally. The collectors' work is off the clock."""
    cohorts, size = (5, 200) if quick else (100, 10_000)
    day, secret, collector = synthetic_day(), os.urandom(32), Ed25519PrivateKey.generate()
    unmasker = Unmasker(rsa.generate_private_key(65537, 2048), secret)
    started = time.perf_counter()
    for cohort in range(cohorts):
        unmasker.set_cohort(
            cohort, collector.public_key(), range(cohort * size, (cohort + 1) * size)
        )
    found = {"homes": cohorts * size, "start_up_seconds": time.perf_counter() - started}

    briefing = Briefing(day.price_per_mwh, day.weather, None, made_up_signal, day.end_s, day.zone)
    briefing.advance(day.start_s + 50_000)
    config, sizes = Config(version=1, timezone="UTC"), dict.fromkeys(range(cohorts), size)
    for name, settings in {"track": {}, "regulate": {"capacity_kw": 1}}.items():
        terms = Terms.model_validate({"program": name, **settings})
        steering = Steering(config, None, briefing, Alerts(Clock(), False))
        rounds = Rounds(steering.program, sizes, Privacy(), UTC)
        # The first round only listens. The second re-plans, or asks for the 60-bin histogram.
        for time_s in day.start_s + 50_000, day.start_s + 50_100:
            started = time.perf_counter()
            _, signals = steering.open_round(rounds, terms, time_s, 10, released=False)
            messages = [unmasker.sign(signal) for signal in signals]
            seconds = time.perf_counter() - started
            sums = [
                honest_sum(*each, size, secret, collector)
                for each in zip(signals, messages, strict=True)
            ]
            started = time.perf_counter()
            answers = [unmasker.unmask(cohort, message) for cohort, message in enumerate(sums)]
            tally = rounds.close(list(filter(None, answers)))
            found[f"{name}_round_seconds"] = seconds + time.perf_counter() - started
            assert tally
            assert tally.count == cohorts * size
        assert rounds.steered
    return found | {"peak_mb": peak_mb()}
