"""One EM iteration on MicroPython against pykalman's on CPython, and the learner's memory."""

import json
import subprocess
import time
from statistics import median

from aggregator.errors import RunError
from device.learning.learner import Learner, work
from hil.benches.micropython import micropython_command, micropython_environment
from hil.learning.peer import pykalman_of
from hil.learning.window import fill_window

# Times each slice of the first iteration of a refit, which ends with the M-step.
_ON_MICROPYTHON = """
import gc, json, time
from device.learning.learner import Learner, work
from hil.learning.window import fill_window

gc.collect()
before = gc.mem_alloc()
learner = Learner()
gc.collect()
state_bytes = gc.mem_alloc() - before
fill_window(learner)
iterations = []
for _ in range(%d):
    learner.phase = learner.refitted_at = 0
    work(learner)
    left, slices_us = learner.iterations_left, []
    while learner.iterations_left == left:
        started = time.ticks_us()
        work(learner)
        slices_us.append(time.ticks_diff(time.ticks_us(), started))
    iterations.append(slices_us)
print(json.dumps([state_bytes, iterations]))
"""
# pykalman can fit no weights of inputs, so it is given those and has less to do.
_PEER_FITS = ["transition_matrices", "transition_covariance", "observation_covariance"]


def measure(quick: bool) -> dict[str, float]:
    command = micropython_command()
    if command is None:
        raise RunError("MicroPython is not installed. Put `micropython` on the PATH.")
    learner = Learner()
    fill_window(learner)
    work(learner)
    peer_s: list[float] = []
    iterations_us: list[list[int]] = []
    # By turns, so that a busy moment slows both.
    for _ in range(1 if quick else 9):
        peer, readings_c = pykalman_of(learner)
        started = time.perf_counter()
        peer.em(readings_c, n_iter=1, em_vars=_PEER_FITS)
        peer_s.append(time.perf_counter() - started)
        state_bytes, more_us = _on_micropython(command, 5)
        iterations_us += more_us
    seconds = median(map(sum, iterations_us)) / 1e6
    return {
        "iteration_ms": 1000 * seconds,
        "pykalman_iteration_ms": 1000 * median(peer_s),
        "times_faster_than_pykalman": median(peer_s) / seconds,
        "slices": len(iterations_us[0]),
        "longest_slice_ms": max(map(median, zip(*iterations_us, strict=True))) / 1000,
        "state_bytes": state_bytes,
    }


def _on_micropython(command: list[str], iterations: int) -> tuple[int, list[list[int]]]:
    done = subprocess.run(
        [*command, "-c", _ON_MICROPYTHON % iterations],
        env=micropython_environment(),
        capture_output=True,
        text=True,
        check=False,
    )
    if done.returncode:
        raise RunError(f"the learner stopped on MicroPython: {done.stdout}{done.stderr}")
    state_bytes, iterations_us = json.loads(done.stdout)
    return state_bytes, iterations_us
