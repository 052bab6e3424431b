"""The files of the lab's image: the shipped firmware, on `LabBoard`."""

from aggregator.imaging.files import CODE, SOURCE, code_files, own_files
from aggregator.imaging.installation import Chip, Installation

_MAIN = f"""\
import sys

sys.path.append("{CODE}")
from device.main import run
from hil.link.lab_board import LabBoard

run(LabBoard, LabBoard.watch)
"""
_LINK = "hil/__init__.py", "hil/link/__init__.py", "hil/link/frames.py", "hil/link/lab_board.py"


def lab_files(chip: Chip, wifi: str, wifi_password: str, page_port: int = 80) -> dict[str, bytes]:
    """It holds no credentials: the harness enrols the board afresh for each scenario."""
    # The harness sets the clock, so the time server is one that the board cannot reach.
    installation = Installation(
        wifi=wifi, wifi_password=wifi_password, ntp=("127.0.0.1", 9), page_port=page_port
    )
    extra = {name: (SOURCE / name).read_bytes() for name in _LINK} | {"main.py": _MAIN.encode()}
    return own_files(installation, chip, None) | code_files(extra)
