"""The collector, without I/O: it adds up a cohort's reports and releases one sum a round."""

import hmac
from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from aggregator.tally.collector_gate import CollectorGate
from aggregator.tally.keys import derive_key
from aggregator.tally.sums import MEMBER, Sum, encode_sum, total_mask
from shared.masks import Mac, Mask
from shared.wire import MAC_BYTES, Refused, Signal, decode_report


class Collector:
    def __init__(
        self,
        cohort: int,
        modulus: int,
        secret: bytes,
        signer: Ed25519PrivateKey,
        min_cohort: int,
        inherited: Mapping[int, tuple[bytes, bytes]] | None = None,
    ) -> None:
        """`inherited` has the mask and MAC keys that devices got from a collector before this."""
        self._inherited = inherited or {}
        self.cohort = cohort
        self.refused = Counter[str]()
        self.signal: Signal | None = None
        """The open round's."""
        self._gate = CollectorGate(modulus, cohort)
        self._secret, self._signer, self._min_cohort = secret, signer, min_cohort
        self._keys: dict[int, tuple[Mask, Mac]] = {}
        self._digest = b""
        self._last_round = self._slots = 0
        self._reports: dict[int, tuple[bytes, bytes]] = {}
        # A broker need not deliver the signal before the answers to it. One is kept a device.
        self._early: dict[int, bytes] = {}

    @property
    def turnout(self) -> int:
        return len(self._reports)

    @property
    def complete(self) -> bool:
        return self.signal is not None and len(self._reports) == len(self._keys)

    def set_roster(self, devices: Iterable[int]) -> None:
        self._keys = {device: self._keys.get(device) or self._keys_of(device) for device in devices}
        self._reports = {key: value for key, value in self._reports.items() if key in self._keys}

    def _keys_of(self, device: int) -> tuple[Mask, Mac]:
        mask, mac = self._inherited.get(device) or (
            derive_key(self._secret, use, device) for use in ("mask", "mac")
        )
        return Mask(mask), Mac(mac)

    def open(self, message: bytes, retained: bool, now_s: int, uptime_s: int) -> bool:
        """Begin a round if the signal is good. A round still open is dropped, unreleased."""
        try:
            self.signal, self._digest = self._gate.admit(message, retained, now_s, uptime_s)
        except Refused as refusal:
            self.refused[f"signal {refusal}"] += 1
            return False
        self._last_round, self._slots = self.signal.round, self.signal.slots()
        self._reports = {}
        early, self._early = self._early, {}
        for device, report in early.items():
            self.add(str(device), report, retained=False, may_wait=False)
        return True

    def add(self, sender: str, message: bytes, retained: bool, may_wait: bool = True) -> None:
        """`sender` is the last level of the report's topic."""
        try:
            self._add(sender, message, retained, may_wait)
        except Refused as refusal:
            self.refused[f"report {refusal}"] += 1

    def _add(self, sender: str, message: bytes, retained: bool, may_wait: bool) -> None:
        if retained:
            raise Refused("retained")
        number, device, nonce, slots = decode_report(message)
        if sender != str(device):
            raise Refused("topic")
        if device not in self._keys:
            raise Refused("not enrolled")
        if number > self._last_round and may_wait:
            displaced, self._early[device] = self._early.get(device), message
            if displaced:
                raise Refused("round")
            return
        if self.signal is None or number != self._last_round:
            raise Refused("round")
        tag = self._keys[device][1].tag(self._digest, message[:-MAC_BYTES])
        if not hmac.compare_digest(tag, message[-MAC_BYTES:]):
            raise Refused("mac")
        if len(slots) != 4 * self._slots:
            raise Refused("malformed")
        if device in self._reports:
            raise Refused("duplicate")
        self._reports[device] = nonce, slots

    def release(self) -> bytes | None:
        """Close the round. Below the quorum or the minimum cohort, only the turnout is told."""
        signal, self.signal = self.signal, None
        if signal is None:
            return None
        reports, self._reports = self._reports, {}
        words, members = None, np.empty(0, MEMBER)
        if len(reports) >= max(signal.quorum, self._min_cohort):
            # In order of number: the order of arrival is no business of the aggregator's.
            devices = sorted(reports)
            members = np.array([(device, reports[device][0]) for device in devices], MEMBER)
            packed = np.frombuffer(b"".join(slots for _, slots in reports.values()), ">u4")
            masks = [self._keys[device][0] for device in devices]
            words = packed.reshape(len(devices), self._slots).sum(axis=0, dtype=np.uint32)
            words -= total_mask(masks, members, signal.round, self._slots)
        total = Sum(self.cohort, signal.round, self._digest, len(reports), words, members)
        return encode_sum(total, self._signer)
