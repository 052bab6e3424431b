"""The aggregator's end of a round: sign the signals, and take its masks off the sums.

Who took part goes no further than `Attendance`, which keeps only each device's last hour.
"""

from collections import Counter
from collections.abc import Iterable
from hashlib import sha256

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.padding import PKCS1v15
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from cryptography.hazmat.primitives.hashes import SHA256

from aggregator.tally.attendance import Attendance
from aggregator.tally.audits import AUDITED, HONEST_WORD, decode_audit, encode_verdict
from aggregator.tally.keys import derive_key
from aggregator.tally.rounds import CohortSum
from aggregator.tally.sums import decode_sum, total_mask
from shared.masks import Mask
from shared.wire import Refused, Signal, encode_signal


def sign_signal(signal: Signal, key: RSAPrivateKey) -> bytes:
    body = encode_signal(signal)
    return body + key.sign(body, PKCS1v15(), SHA256())


class Unmasker:
    def __init__(self, signer: RSAPrivateKey, secret: bytes) -> None:
        self.refused = Counter[str]()
        self.attendance = Attendance()
        self.revoked_members: dict[int, int] = {}
        """For each cohort, how many revoked devices were in its last sum."""
        self.broken: dict[int, int] = {}
        """Devices whose reports were random words, each with the round of its last audit."""
        self.verdicts: list[tuple[int, bytes]] = []
        """To be published on those cohorts' signal topics."""
        self._signer, self._secret = signer, secret
        self._refusals: dict[int, str] = {}
        self._revoked: dict[int, frozenset[int]] = {}
        self._collectors: dict[int, Ed25519PublicKey] = {}
        self._masks: dict[int, dict[int, Mask]] = {}
        self._open: dict[int, Signal] = {}

    def set_cohort(
        self,
        cohort: int,
        collector: Ed25519PublicKey,
        devices: Iterable[int],
        revoked: Iterable[int] = (),
    ) -> None:
        """A collector that has not yet heard of a revocation still gives sums that can be read."""
        known, self._revoked[cohort] = self._masks.get(cohort, {}), frozenset(revoked)
        self._collectors[cohort] = collector
        self._masks[cohort] = {
            device: known.get(device) or Mask(derive_key(self._secret, "mask", device))
            for device in (*devices, *self._revoked[cohort])
        }

    def sign(self, signal: Signal) -> bytes:
        """The message to broadcast. From now on only its answer is taken from that cohort."""
        self._open[signal.cohort] = signal
        return sign_signal(signal, self._signer)

    def unmask(self, cohort: int, message: bytes, retained: bool = False) -> CohortSum | None:
        try:
            if message[1:2] == bytes([AUDITED]) and cohort in self._open:
                self._judge(self._open[cohort], message)
                return None
            answer = self._unmask(cohort, message, retained)
        except Refused as refusal:
            self.refused[f"sum {refusal}"] += 1
            # One that is only late says nothing of its collector.
            if cohort in self._collectors and str(refusal) not in ("round", "retained"):
                self._refusals[cohort] = str(refusal)
            return None
        self._refusals.pop(cohort, None)
        return answer

    def take_refusals(self) -> dict[int, str]:
        """For each cohort whose sum was refused since the last call, and not made good: why."""
        refusals, self._refusals = self._refusals, {}
        return refusals

    def _judge(self, signal: Signal, message: bytes) -> None:
        number, words = decode_audit(message, self._collectors[signal.cohort])
        if number != signal.round:
            raise Refused("round")
        masks, broken = self._masks[signal.cohort], []
        for device, nonce, word in words.tolist():
            if device in masks:
                word -= masks[device].words(nonce, number, signal.slots())[-1]
                broken += [device] * ((word + HONEST_WORD) % 2**32 > 2 * HONEST_WORD)
        if broken:
            self.broken = self.broken | dict.fromkeys(broken, number)
            verdict = encode_verdict(signal.cohort, number, broken, self._signer)
            self.verdicts.append((signal.cohort, verdict))

    def _unmask(self, cohort: int, message: bytes, retained: bool) -> CohortSum:
        if retained:
            raise Refused("retained")
        if cohort not in self._collectors:
            raise Refused("cohort")
        total = decode_sum(message, self._collectors[cohort])
        signal = self._open.get(cohort)
        if signal is None or total.signal_digest != sha256(encode_signal(signal)).digest():
            raise Refused("round")
        del self._open[cohort]
        devices = total.members["device"].astype(np.int64)
        if total.words is None:
            self.attendance.note_sum(cohort, devices, total.turnout, signal.round)
            return CohortSum(cohort, total.turnout, None)

        if len(total.words) != signal.slots() or (np.diff(devices) <= 0).any():
            raise Refused("malformed")
        if total.turnout < signal.quorum:
            raise Refused("quorum")
        try:
            masks = list(map(self._masks[cohort].__getitem__, numbers := devices.tolist()))
        except KeyError:
            raise Refused("not enrolled") from None
        revoked = self._revoked[cohort]
        self.revoked_members[cohort] = len(revoked.intersection(numbers)) if revoked else 0
        self.attendance.note_sum(cohort, devices, total.turnout, signal.round)
        words = total.words - total_mask(masks, total.members, signal.round, signal.slots())
        return CohortSum(cohort, total.turnout, words.view(np.int32).astype(np.int64))
