"""A whole flash image: MicroPython, and a littlefs file system where MicroPython looks for one."""

import os
import re
import struct
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from littlefs import LittleFS, LittleFSError, UserContext

from aggregator.errors import InputError
from aggregator.imaging.installation import CHIPS, Chip

MB = 1 << 20
FLASH_SIZES_MB = (4, 8, 16, 32)
LEAST_VERSION = (1, 26)
"""From here on the file system fills whatever flash the board has."""
DOWNLOAD = "Take the ESP32_GENERIC, _S3 or _C3 .bin from micropython.org/download."

_IMAGE_MAGIC = b"\xe9"
_TABLE_AT, _TABLE_BYTES, _ENTRY = 0x8000, 0xC00, struct.Struct("<2sBBII16sI")
_BLOCK_BYTES = 4096
_LEAST_BLOCKS = 128
"""Room for two copies of the firmware during an update."""


@dataclass(frozen=True)
class Flash:
    """What is on a chip's flash, from address 0."""

    path: Path
    chip: Chip
    data: bytes

    @classmethod
    def of_micropython(cls, path: Path) -> "Flash":
        """From a release's .bin, which begins at the chip's bootloader."""
        data = _read(path)
        if _chip_of_image(data) and len(data) / MB in FLASH_SIZES_MB:
            raise InputError(f"{path}: this is a whole flash image already. {DOWNLOAD}")
        if data[:1] != _IMAGE_MAGIC or len(data) < _TABLE_AT:
            raise InputError(f"{path}: this is not firmware for an ESP32. {DOWNLOAD}")
        chip = next((c for c in CHIPS if struct.pack("<H", c.image_id) == data[12:14]), None)
        if chip is None:
            raise InputError(f"{path}: this is not for an ESP32, an S3 or a C3. {DOWNLOAD}")
        flash = cls(path, chip, b"\xff" * chip.bootloader_at + data)
        if not flash._partitions():
            raise InputError(f"{path}: it has no partition table, as in an .app-bin. {DOWNLOAD}")
        banner = re.search(rb"MicroPython v(\d{1,3})\.(\d{1,3})", data)
        if banner is None:
            raise InputError(f"{path}: this is not MicroPython, or it is cut short. {DOWNLOAD}")
        check_version(str(path), (int(banner[1]), int(banner[2])), DOWNLOAD)
        flash._check_application()
        return flash

    @classmethod
    def of_image(cls, path: Path) -> "Flash":
        data = _read(path)
        chip = _chip_of_image(data)
        if chip and len(data) / MB in FLASH_SIZES_MB:
            flash = cls(path, chip, data)
            if flash._partitions() and "install.dat" in flash.files():
                return flash
        raise InputError(
            f"{path}: this is not a thermostat's image, or it is damaged. Make one with "
            "`thermoflock image`."
        )

    def with_files(self, files: Mapping[str, bytes], flash_mb: int) -> "Flash":
        start, end = self._file_system(flash_mb * MB)
        if end > flash_mb * MB or end - start < _LEAST_BLOCKS * _BLOCK_BYTES:
            raise InputError(
                f"{self.path}: this build leaves no room for files in {flash_mb} MB of flash. "
                f"Check --flash-mb. {DOWNLOAD}"
            )
        disk = UserContext(buffer=bytearray(b"\xff" * (end - start)))
        system = _littlefs(disk)
        system.format()
        system.mount()
        for name, content in files.items():
            for folder in reversed(PurePosixPath(name).parents[:-1]):
                system.makedirs(str(folder), exist_ok=True)
            with system.open(name, "wb") as file:
                file.write(content)
        system.unmount()
        data = self.data[:start].ljust(start, b"\xff") + disk.buffer
        return Flash(self.path, self.chip, data.ljust(flash_mb * MB, b"\xff"))

    def files(self) -> dict[str, bytes]:
        """Empty if the file system cannot be read."""
        start, end = self._file_system(len(self.data))
        if not start < end <= len(self.data):
            return {}
        system, found = _littlefs(UserContext(buffer=bytearray(self.data[start:end]))), {}
        try:
            system.mount()
            for folder, _, names in system.walk("/"):
                for name in names:
                    with system.open(path := f"{folder}/{name}".lstrip("/"), "rb") as file:
                        found[path] = bytes(file.read())
        except (LittleFSError, OSError, UnicodeError):
            return {}
        return found

    def save(self, path: Path) -> None:
        """In one step, and with mode 600 from its first byte: it holds the device's secrets."""
        if path.exists() and not path.is_file():
            raise InputError(f"--out {path} is not an ordinary file. Give a file's name.")
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=".image.")
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(self.data)
            Path(temporary).replace(path)
        finally:
            Path(temporary).unlink(missing_ok=True)

    def _partitions(self) -> list[tuple[bytes, int, int, int]]:
        """The label, type, start and end of each."""
        table = self.data[_TABLE_AT : _TABLE_AT + _TABLE_BYTES].ljust(_TABLE_BYTES, b"\xff")
        return [
            (label.rstrip(b"\0"), kind, start, start + size)
            for magic, kind, _, start, size, label, _ in _ENTRY.iter_unpack(table)
            if magic == b"\xaa\x50" == table[:2]
        ]

    def _file_system(self, flash_bytes: int) -> tuple[int, int]:
        """The partition named vfs, or else all the flash after the last partition."""
        partitions = self._partitions()
        named = [(start, end) for label, _, start, end in partitions if label == b"vfs"]
        return named[0] if named else (max(end for *_, end in partitions), flash_bytes)

    def _check_application(self) -> None:
        """Walk its segments, since a download that was cut short would never boot."""
        at = min((start for _, kind, start, _ in self._partitions() if kind == 0), default=0)
        head = self.data[at : at + 2].ljust(2)
        at += 24
        for _ in range(head[1]):
            at += 8 + int.from_bytes(self.data[at + 4 : at + 8], "little")
        if head[:1] != _IMAGE_MAGIC or at >= len(self.data):
            raise InputError(f"{self.path}: it is cut short or damaged. Download it again.")


def check_version(where: str, version: tuple[int, ...], remedy: str) -> None:
    if not LEAST_VERSION <= version[:2] < (2, 0):
        raise InputError(
            f"{where}: this is MicroPython {version[0]}.{version[1]}, and the firmware needs "
            f"1.{LEAST_VERSION[1]} or a later 1.x. {remedy}"
        )


def _read(path: Path) -> bytes:
    with path.open("rb") as file:
        data = file.read(FLASH_SIZES_MB[-1] * MB + 1)
    if len(data) > FLASH_SIZES_MB[-1] * MB:
        raise InputError(f"{path}: it is larger than any ESP32's flash. Check the path.")
    return data


def _chip_of_image(data: bytes) -> Chip | None:
    for chip in CHIPS:
        head = data[chip.bootloader_at : chip.bootloader_at + 14]
        if head[:1] == _IMAGE_MAGIC and head[12:] == struct.pack("<H", chip.image_id):
            return chip
    return None


def _littlefs(disk: UserContext) -> LittleFS:
    """A littlefs with the ESP32 port's settings. The board mounts only the exact block count."""
    return LittleFS(
        disk,
        mount=False,
        block_size=_BLOCK_BYTES,
        block_count=len(disk.buffer) // _BLOCK_BYTES,
        read_size=32,
        prog_size=32,
        cache_size=128,
        lookahead_size=32,
        name_max=255,
        disk_version=0x00020001,
    )
