"""Whatever a file holds, reading it costs the caller neither its memory nor its life."""

import os
import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from aggregator.errors import InputError
from aggregator.inputs import isolation
from aggregator.inputs.bids import read_bids
from tests import oversized
from tests.brokers import eventually

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has all the limits")


@isolation.isolated
def read_forever(path):
    """In C, where Python handles no signal and lets no other thread run."""
    path.write_text(str(os.getpid()))
    re.fullmatch("(a+)+b", "a" * 99)


@isolation.isolated
def wait_forever(path):
    signal.pause()


@isolation.isolated
def read_into_memory(path, mib):
    return len(bytes(mib * 2**20)), os.getpid()


def test_memory_is_limited_and_the_next_file_is_read_as_usual(write):
    path = write("small")
    with pytest.raises(InputError, match=r"file\.csv: reading it takes over 850 MiB of memory"):
        read_into_memory(path, 900)
    with ThreadPoolExecutor(1) as thread:
        first = thread.submit(read_into_memory, path, 500).result()
    assert read_into_memory(path, 500) == first, "one child serves both, and outlives a thread"
    assert first[1] != os.getpid()


@pytest.mark.parametrize(
    ("reader", "wall_per_cpu", "words"),
    [(read_forever, 600, r"0\.1 s, the limit"), (wait_forever, 1, "on this busy computer")],
)
def test_time_is_limited(write, monkeypatch, reader, wall_per_cpu, words):
    monkeypatch.setattr(isolation, "_LEAST_CPU_S", 0.1)
    monkeypatch.setattr(isolation, "_WALL_PER_CPU", wall_per_cpu)
    with pytest.raises(InputError, match=words):
        reader(write("small"))


def test_a_busy_child_dies_with_its_parent(write):
    path = write("")
    script = (
        f"from {__name__} import *; isolation._LEAST_CPU_S = 600; read_forever(Path({str(path)!r}))"
    )
    with subprocess.Popen([sys.executable, "-c", script], cwd=Path(__file__).parents[3]) as parent:
        try:
            child = psutil.Process(int(eventually(path.read_text)))
        finally:
            parent.send_signal(signal.SIGKILL)

    def has_ended():
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    try:
        eventually(has_ended, 10)
    finally:
        if not has_ended():
            child.kill()


def test_a_relative_path_follows_the_callers_folder_and_notes_come_before_a_refusal(
    write, monkeypatch
):
    read_bids(path := write("price,kw\n1,2"))
    monkeypatch.chdir(path.parent)
    write(["price,kw", *["total,1"] * 300, "dear,2"])
    notes = []
    with pytest.raises(InputError, match=r"^file\.csv, line 302"):
        read_bids(Path(path.name), note=notes.append)
    assert (notes[0], notes[200:]) == (
        "file.csv, line 2: left out the row 'total'.",
        ["further notes are left out."],
    )


def long_gaps_between_seconds():
    times = (1_752_537_600 + 7200 * burst + second for burst in range(500) for second in range(7))
    return ["time,price", *(f"{time_s},30" for time_s in times)]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: oversized.gzip_of(b"2025-07-15T00:00Z," + b" " * 999 + b"1\n"), "200 times"),
        (lambda: oversized.zipped({"a.csv": oversized.TOP + b"\n" * 2**24}), "200 times"),
        (long_gaps_between_seconds, "To fill them would take over 3,000,000 rows"),
    ],
    ids=["gzip", "zip", "gaps"],
)
def test_a_small_file_that_would_grow_vastly_is_refused(show, make, words):
    with pytest.raises(InputError, match=words):
        show(make(), "prices")
