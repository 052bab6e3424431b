"""Write a whole image to a board with esptool."""

import sys
from contextlib import redirect_stdout

import serial
from esptool import cmds  # type: ignore[import-untyped]
from esptool.util import FatalError  # type: ignore[import-untyped]
from serial.tools.list_ports import comports

from aggregator.errors import InputError, RunError
from aggregator.imaging.image import MB, Flash

_BAUD = 460_800


def check_port(port: str) -> None:
    """Say what is wrong with a port that cannot be opened."""
    try:
        serial.Serial(port, exclusive=True).close()
    except (OSError, ValueError) as error:
        seen = ", ".join(sorted(found.device for found in comports() if found.vid))
        remedies = {
            11: "Close the program that is using it.",
            13: "Join the group that owns it (dialout, on Debian) and log in again.",
            16: "Close the program that is using it.",
        }
        remedy = remedies.get(getattr(error, "errno", 0)) or (
            f"USB serial ports here: {seen}."
            if seen
            else "No USB serial port is present: plug the board in, with a cable that carries data."
        )
        raise InputError(f"--port {port} cannot be opened as a serial port. {remedy}") from None


def write_image(image: Flash, port: str) -> None:
    """Replace all that is on the board, once it is known to be the right one."""
    check_port(port)
    with redirect_stdout(sys.stderr):
        try:
            loader = cmds.detect_chip(port, connect_attempts=3)
        except (FatalError, OSError):
            raise InputError(
                f"no ESP32 answered on {port}. Check the port. If it is right, hold the board's "
                "BOOT button, tap its reset button, and try again."
            ) from None
        try:
            with loader:
                try:
                    _write(loader, image, port)
                finally:
                    # Also after a refusal, so that a working thermostat goes back to work.
                    # Over native USB, only the watchdog leaves a download mode entered by hand.
                    native = loader.uses_usb_jtag_serial() or loader.uses_usb_otg()
                    cmds.reset_chip(loader, "watchdog-reset" if native else "hard-reset")
        except (FatalError, OSError) as error:
            raise RunError(
                f"writing to {port} failed: {error}. Try again, with another cable if need be."
            ) from None


def _write(loader: "cmds.ESPLoader", image: Flash, port: str) -> None:
    if image.chip.name != loader.CHIP_NAME:
        raise InputError(
            f"{image.path} is for an {image.chip.name}, and the board on {port} is an "
            f"{loader.CHIP_NAME}. Make the image again with the MicroPython .bin for that chip."
        )
    loader = cmds.run_stub(loader)
    loader.change_baud(_BAUD)
    cmds.attach_flash(loader)
    size, wanted = cmds.detect_flash_size(loader), f"{len(image.data) // MB}MB"
    if size != wanted:
        raise InputError(
            f"{image.path} is for {wanted} of flash, and the board on {port} has "
            f"{size or 'an unknown size'}, where its files would not mount. Make the image again "
            "with the right --flash-mb; the least is 4."
        )
    cmds.write_flash(loader, [(0, image.data)], compress=True)
