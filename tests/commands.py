"""Run `thermoflock` in a process of its own, without paying for its imports each time.

A fork server imports the commands once, and each run is a fork of it.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from importlib.metadata import entry_points
from pathlib import Path

from aggregator.cli.main import ENTRY_POINTS, main

TIMEOUT_S = 400
_forks = multiprocessing.get_context("forkserver")
_forks.set_forkserver_preload(
    [__name__, "scipy.special", *(entry.module for entry in entry_points(group=ENTRY_POINTS))]
)


def run_forked(command, cwd=None):
    with tempfile.TemporaryDirectory() as folder:
        outputs = Path(folder, "out"), Path(folder, "err")
        child = _forks.Process(target=_run, args=(command, cwd, dict(os.environ), outputs))
        child.start()
        try:
            child.join(TIMEOUT_S)
        finally:
            child.kill()
        texts = [path.read_text() for path in outputs]
    return subprocess.CompletedProcess(command, child.exitcode, *texts)


def _run(command, cwd, environment, outputs):
    os.chdir(cwd or ".")
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    sys.argv = command
    main()
