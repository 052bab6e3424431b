"""Start an image's files as a board does: `micropython -m hil.fakes.boot FOLDER [ROOM_C]`."""

import os
import sys

from hil import fakes


def boot(folder: str) -> None:
    """From here on only the folder's files can be imported, as on the board."""
    fakes.install()
    # The lab's image has a `hil` of its own.
    del sys.modules["hil"]
    os.chdir(folder)
    sys.path[:] = ["", ".frozen"]
    for name in ("boot.py", "main.py"):
        with open(name) as file:  # noqa: PTH123
            exec(file.read(), {})


if __name__ == "__main__":
    if len(sys.argv) > 2:
        fakes.machine.wiring.room_c = float(sys.argv[2])
    boot(sys.argv[1])
