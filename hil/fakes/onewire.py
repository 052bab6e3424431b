"""`onewire`, with one DS18B20 on the wire."""

from hil.fakes import machine


class OneWire:
    def __init__(self, pin: machine.Pin) -> None:
        self._command = b""

    def reset(self) -> bool:
        return machine.wiring.fault != "unplugged"

    def write(self, data: bytes) -> None:
        self._command = data
        if data == b"\xcc\x44":
            machine.wiring.measured_c = machine.wiring.room_c

    def readinto(self, buffer: bytearray) -> None:
        wiring = machine.wiring
        measured_c = wiring.measured_c
        if measured_c is None or wiring.fault == "power-on":
            measured_c = 85
        data = (round(measured_c * 16) & 0xFFFF).to_bytes(2, "little") + b"\x4b\x46\x7f\xff\x0c\x10"
        data += bytes((self.crc8(data),))
        buffer[:] = wiring.carry(data) if self._command == b"\xcc\xbe" else b"\xff" * 9

    def crc8(self, data: bytes | bytearray) -> int:
        crc = 0
        for byte in data:
            crc ^= byte
            for _ in range(8):
                crc = crc >> 1 ^ (0x8C if crc & 1 else 0)
        return crc
