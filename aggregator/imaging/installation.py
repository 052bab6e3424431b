"""What the installer tells a thermostat: its wiring, its equipment and its home network."""

import secrets
import time
from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, tzinfo
from typing import NamedTuple

from aggregator.errors import InputError
from aggregator.imaging.equipment import Equipment

ROLES: tuple[str, ...] = ("cool", "heat", "fan", "up", "down", "mode", "onewire", "sda", "scl")
ROLES += ("valve", "second", "second_heat")
RELAYS = ROLES[:3] + ROLES[9:]
SENSORS = ("ds18b20", "sht3x", "sht4x")
_ZONE_DAYS = 30 * 365
"""As long as a device's certificate lasts."""


class Chip(NamedTuple):
    name: str
    image_id: int
    bootloader_at: int
    default_gpio: tuple[int, ...]
    """In the order of ROLES."""
    safe_gpio: tuple[int, ...]
    """Not strapping, memory, console or USB pins, and able to drive an output."""


CHIPS = (
    Chip(
        "ESP32",
        0,
        0x1000,
        (25, 26, 27, 32, 33, 23, 4, 21, 22, 18, 19, 18),
        (4, 18, 19, 21, 22, 23, 25, 26, 27, 32, 33),
    ),
    Chip(
        "ESP32-S3",
        9,
        0,
        (4, 5, 6, 10, 11, 12, 7, 8, 9, 13, 14, 15),
        (1, 2, *range(4, 19), 21, 38, 47, 48),
    ),
    # With only eight free pins, several roles share a default.
    Chip("ESP32-C3", 5, 0, (0, 1, 3, 6, 7, 10, 4, 4, 5, 5, 10, 5), (0, 1, 3, 4, 5, 6, 7, 10)),
)


@dataclass(frozen=True)
class Installation:
    sensor: str = SENSORS[0]
    active_low: bool = False
    display: bool = False
    gpio: Mapping[str, int | None] = field(default_factory=dict)
    """Where it differs from the chip's defaults. None leaves a relay or a button out."""
    rated_kw: float = 3.0
    min_on_s: int = 300
    min_off_s: int = 300
    wifi: str = ""
    wifi_password: str = field(default="", repr=False)
    pin: str = field(default_factory=lambda: f"{secrets.randbelow(10**6):06}", repr=False)
    zone: tzinfo = UTC
    ntp: tuple[str, int] = ("pool.ntp.org", 123)
    page_port: int = 80
    frost_guard: bool = True
    transmit_dbm: float | None = None
    set_up_password: str = field(default="", repr=False)
    """Of the board's access point. With none, that opens only on a held button."""
    name_port: int = 53
    equipment: Equipment = field(default_factory=Equipment)

    def pins(self, chip: Chip) -> dict[str, int]:
        """The GPIO of each role that is in use."""
        buses = ["onewire"] if self.sensor == "ds18b20" else []
        buses += ["sda", "scl"] if self.display or not buses else []
        chosen = dict(zip(ROLES, chip.default_gpio, strict=True)) | dict(self.gpio)
        roles: dict[int, str] = {}
        for role in (*ROLES[:6], *buses, *self.equipment.relays):
            gpio = chosen[role]
            if gpio is None:
                if role in buses:
                    raise InputError(f"--gpio {role}=none: the sensor or display needs that pin.")
                if role in self.equipment.needs:
                    raise InputError(f"--gpio {role}=none: this equipment needs that relay.")
                continue
            if gpio not in chip.safe_gpio:
                raise InputError(
                    f"--gpio {role}={gpio}: that pin is missing or has another job on an "
                    f"{chip.name}. Use one of {', '.join(map(str, chip.safe_gpio))}."
                )
            if gpio in roles:
                raise InputError(
                    f"{roles[gpio]} and {role} are both on GPIO {gpio}. Move one with --gpio "
                    "ROLE=N; --gpio ROLE=none frees the pin of a button or relay."
                )
            roles[gpio] = role
        return {role: gpio for gpio, role in roles.items()}

    def document(self, chip: Chip, hostname: str) -> dict[str, object]:
        """The body of the device's install.dat."""
        fields = vars(self) | {"gpio": self.pins(chip), "zone": zone_table(self.zone, time.time())}
        if not self.set_up_password:
            del fields["set_up_password"]
        del fields["equipment"]
        if stages := self.equipment.stages(self.rated_kw, self.min_on_s, self.min_off_s):
            fields["stages"] = stages
        return fields | {"hostname": hostname}


def new_set_up_password() -> str:
    """To be typed from a label, so without letters that look like digits."""
    return "".join(secrets.choice("abcdefghjkmnpqrstuvwxyz23456789") for _ in range(12))


def zone_table(zone: tzinfo, from_s: float) -> list[int]:
    """The offset from UTC, then each change as its Unix minute and new offset, all in minutes."""

    def offset_min(minute: int) -> int:
        offset = datetime.fromtimestamp(60 * minute, zone).utcoffset() or timedelta()
        return offset // timedelta(minutes=1)

    first = int(from_s // 60)
    table = [offset_min(first)]
    for day in range(first, first + 1440 * _ZONE_DAYS, 1440):
        if offset_min(day + 1440) != table[-1]:
            minutes = range(day, day + 1441)
            at = minutes[bisect_left(minutes, True, key=lambda m: offset_min(m) != table[-1])]
            table += at, offset_min(at)
    return table
