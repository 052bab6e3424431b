"""The rounds that a collector has taken, on disk, so that it never sums one twice."""

import fcntl
import os
from pathlib import Path

import numpy as np

from aggregator.errors import InputError

_MARK, _SPANS = b"tfsums\0\1", 1024
"""The mark ends with the format's version. Spans follow, each a first and a last round."""


class FolderInUseError(InputError):
    pass


class SummedRounds:
    """It locks the folder. Its file keeps one size, so a full disk stops nothing."""

    def __init__(self, path: Path) -> None:
        self._file = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        try:
            self._spans = self._read(path)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        if self._file >= 0:
            os.close(self._file)
        self._file = -1

    def __contains__(self, number: int) -> bool:
        return bool(((self._spans[:, 0] <= number) & (number <= self._spans[:, 1])).any())

    def add(self, number: int) -> None:
        """It is on the disk when this returns. To make room, the two nearest spans are joined."""
        spans = self._spans
        order = np.argsort(spans[:, 0], kind="stable")
        free = order[0]
        if spans[free, 0]:
            nearest = np.argmin(spans[order[1:], 0] - spans[order[:-1], 1])
            kept, free = order[nearest : nearest + 2]
            self._write(kept, spans[kept, 0], max(spans[kept, 1], spans[free, 1]))
        self._write(free, number, number)
        os.fsync(self._file)

    def _write(self, row: int, first: int, last: int) -> None:
        self._spans[row] = first, last
        os.pwrite(self._file, self._spans[row].astype(">u4").tobytes(), len(_MARK) + 8 * row)

    def _read(self, path: Path) -> np.ndarray[tuple[int, ...], np.dtype[np.int64]]:
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise FolderInUseError(
                f"another collector is running on {path.parent}. Stop it first: two could release "
                "two sums of one round."
            ) from None
        empty = _MARK + bytes(8 * _SPANS)
        if empty.startswith(raw := os.pread(self._file, len(empty) + 1, 0)):
            os.pwrite(self._file, raw := empty, 0)
        if len(raw) != len(empty) or not raw.startswith(_MARK):
            raise InputError(
                f"{path} is damaged, or from a later thermoflock. Check the clock, and delete it."
            )
        return np.frombuffer(raw, ">u4", offset=len(_MARK)).reshape(-1, 2).astype(np.int64)
