"""Start and stop the programs that thermoflock brings along."""

import ctypes
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import Any

_PR_SET_PDEATHSIG = 1


def find_program(name: str) -> str | None:
    """Beside this Python first, since its environment need not be active; then on PATH."""
    beside = (sysconfig.get_path("scripts"), str(Path(sys.argv[0]).resolve().parent))
    return next(filter(None, (shutil.which(name, path=path) for path in (*beside, None))), None)


def start_child(command: list[str], **options: Any) -> "subprocess.Popen[bytes]":
    """The child does not get the terminal's Ctrl-C, so that it is stopped in its turn.

    On Linux it also ends if the thread that started it is killed outright.
    """
    prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None
    return subprocess.Popen(
        command,
        start_new_session=True,
        preexec_fn=(lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)) if prctl else None,
        **options,
    )


def stop_child(child: "subprocess.Popen[bytes]") -> None:
    child.terminate()
    try:
        child.wait(5)
    except subprocess.TimeoutExpired:
        pass
    finally:
        child.kill()
        child.wait()


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])
