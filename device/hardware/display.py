"""Four lines of text on a 128 × 64 SSD1306. It holds one row of pixels, not the whole screen."""

import framebuf
from machine import I2C

_ADDRESS = 0x3C
# Off; page addressing; 64 rows; turned the right way up; COM pins; charge pump; dim; on.
_SET_UP = b"\x00\xae\x20\x02\xa8\x3f\xa1\xc8\xda\x12\x8d\x14\x81\x40\xaf"


class Display:
    def __init__(self, bus: I2C) -> None:
        self._bus = bus
        self._pixels = bytearray(128)
        self._frame = framebuf.FrameBuffer(self._pixels, 128, 8, framebuf.MONO_VLSB)
        self._shown: list[str | None] = []

    def draw(self, lines: tuple[str, ...]) -> None:
        """Send one row that has changed, which takes 3 ms. A missing display is no error."""
        try:
            if not self._shown:
                self._bus.writeto(_ADDRESS, _SET_UP)
                self._shown = [None] * 8
            for row in range(8):
                text = "" if row % 2 else lines[row // 2]
                if text != self._shown[row]:
                    self._frame.fill(0)
                    self._frame.text(text, 0, 0, 1)
                    self._bus.writeto(_ADDRESS, bytes((0, 0xB0 + row, 0, 0x10)))
                    self._bus.writeto(_ADDRESS, b"\x40" + self._pixels)
                    self._shown[row] = text
                    return
        except OSError:
            self._shown = []
