"""Files are parsed in a child process, so that none can exhaust or abort the caller.

A child is a new interpreter, never a fork, since the service has threads. It serves one file after
another, so its imports are paid for once. The kernel enforces its limits, which therefore also
bind a library that never returns to Python.
"""

import atexit
import fcntl
import os
import resource
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import wraps
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar, cast

import psutil

from aggregator.errors import InputError, RunError
from aggregator.inputs.tables.choices import Choices

_MIB = 2**20
_LEAST_MEMORY_MIB, _MOST_MEMORY_MIB, _MEMORY_PER_MIB = 850, 8192, 25
"""Of address space. A number of five characters takes 64 bytes while it is a cell."""
_LEAST_CPU_S, _MOST_CPU_S, _CPU_S_PER_MIB = 7, 600, 1.5
"""A table of which every row is kept takes about a quarter of that."""
_PACKING = {b"PK": 4, b"\x1f\x8b": 4, b"PAR1": 16}
"""A workbook or zip, a gzip and Parquet have the limits of a file this many times their size."""
_WALL_PER_CPU = 10
"""How much longer a child may take by the clock, on a busy computer or a slow disk."""
_MOST_CHILDREN, _NICENESS = 2, 5
_MOST_IDLE_MIB = 150
"""A child that has grown past this is ended, to give its memory back."""
_MOST_NOTES = 200
_ENVIRONMENT = {
    **dict.fromkeys(("OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS", "MALLOC_ARENA_MAX"), "1"),
    "RUST_BACKTRACE": "0",
}
"""Threads and arenas take address space, and a backtrace deadlocks when memory has run out."""
_CRASHES = (signal.SIGABRT, signal.SIGSEGV, signal.SIGBUS, signal.SIGKILL)

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class _Job(NamedTuple):
    reader: Callable[..., Any]
    path: Path
    args: list[Any]
    kwargs: dict[str, Any]
    folder: Path
    memory_mib: int
    cpu_s: float
    wall_s: float


class _Reply(NamedTuple):
    result: Any
    error: Exception | None
    notes: list[str]


def isolated(
    reader: Callable[Concatenate[Path, _Arguments], _Result],
) -> Callable[Concatenate[Path, _Arguments], _Result]:
    """Makes a reader run in a child. Its arguments and its result must pickle.

    An argument that is a function is taken for its `Note`, as is that of its `Choices`.
    """

    @wraps(reader)
    def in_child(path: Path, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if _is_child or not _is_for_a_child(path):
            return reader(path, *args, **kwargs)
        given = (
            each.note if isinstance(each, Choices) else each for each in (*args, *kwargs.values())
        )
        note = next(filter(callable, given), lambda text: None)
        size_mib = _size_mib(path)
        cpu_s = min(max(_CPU_S_PER_MIB * size_mib, _LEAST_CPU_S), _MOST_CPU_S)
        job = _Job(
            in_child,
            path,
            list(map(_portable, args)),
            {key: _portable(each) for key, each in kwargs.items()},
            Path("/") if path.is_absolute() else Path.cwd(),
            round(min(max(_MEMORY_PER_MIB * size_mib, _LEAST_MEMORY_MIB), _MOST_MEMORY_MIB)),
            cpu_s,
            _WALL_PER_CPU * cpu_s,
        )
        reply = _children.run(job)
        for text in reply.notes:
            note(text)
        if reply.error:
            raise reply.error
        result: _Result = reply.result
        return result

    return cast("Callable[Concatenate[Path, _Arguments], _Result]", in_child)


def _is_for_a_child(path: Path) -> bool:
    """The reader refuses what it cannot read, and a child lacks the caller's descriptors."""
    is_descriptor = str(path).startswith(("/dev/fd/", "/proc/self/"))
    return os.access(path, os.R_OK) and path.is_file() and not is_descriptor


def _size_mib(path: Path) -> float:
    with path.open("rb") as file:
        start = file.read(4)
    return path.stat().st_size / _MIB * _PACKING.get(start[:2], _PACKING.get(start, 1))


def _portable(argument: Any) -> Any:
    if isinstance(argument, Choices):
        return replace(argument, note=_keep_note)
    return _keep_note if callable(argument) else argument


def _too_large(job: _Job, need: str) -> InputError:
    return InputError(
        f"{job.path}: reading it takes over {need}, the limit for a file of its size. "
        "Export only the days and nodes that you need, as plain CSV."
    )


class _Child:
    def __init__(self) -> None:
        self.link, theirs = Pipe()
        their_lifeline, self._lifeline = Pipe(duplex=False)
        with theirs, their_lifeline:
            ends = theirs.fileno(), their_lifeline.fileno()
            # Without `preexec_fn`, no Python runs between the fork and the new interpreter.
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", f"from {__name__} import _serve; _serve{ends}"],
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=ends,
                process_group=0,
                env=os.environ | _ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            )

    def run(self, job: _Job) -> _Reply:
        try:
            self.link.send(job)
            reply: _Reply = self.link.recv()
            return reply
        except (EOFError, OSError):
            status = self.process.wait()
        if -status == signal.SIGPROF:
            raise _too_large(job, f"{job.cpu_s:.3g} s")
        if -status == signal.SIGALRM:
            raise _too_large(job, f"{job.wall_s:,.0f} s on this busy computer")
        if -status in _CRASHES:
            # This is how compiled code ends when it is refused memory.
            raise _too_large(job, f"{job.memory_mib:,} MiB of memory")
        raise RunError(f"{job.path}: the process that reads it ended with status {status}.")

    def disown(self) -> None:
        self.link.close()
        self._lifeline.close()

    def end(self) -> None:
        self.process.kill()
        self.process.wait()
        self.disown()


class _Children:
    def __init__(self) -> None:
        self._idle: list[_Child] = []
        self._turns = threading.Semaphore(_MOST_CHILDREN)

    def run(self, job: _Job) -> _Reply:
        with self._turns:
            child = self._take()
            try:
                reply = child.run(job)
            except BaseException:
                child.end()
                raise
            if psutil.Process(child.process.pid).memory_info().rss > _MOST_IDLE_MIB * _MIB:
                child.end()
            else:
                self._idle.append(child)
            return reply

    def _take(self) -> _Child:
        with suppress(IndexError):
            while (child := self._idle.pop()).process.poll() is not None:
                child.end()
            return child
        return _Child()

    def end(self) -> None:
        while self._idle:
            self._idle.pop().end()

    def forget(self) -> None:
        """In a fork of the parent, which must not talk to the parent's children."""
        for child in self._idle:
            child.process.returncode = 0
            child.disown()
        self._idle, self._turns = [], threading.Semaphore(_MOST_CHILDREN)


_children = _Children()
atexit.register(_children.end)
os.register_at_fork(after_in_child=_children.forget)

# The rest runs in the child.

_is_child = False
_notes: list[str] = []


def _keep_note(text: str) -> None:
    if len(_notes) <= _MOST_NOTES:
        _notes.append(text if len(_notes) < _MOST_NOTES else "further notes are left out.")


def _serve(link_fd: int, lifeline_fd: int) -> None:
    global _is_child
    _is_child = True
    for number in signal.SIGIO, signal.SIGPROF, signal.SIGALRM:
        signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    # When the parent ends, this pipe closes and Linux ends the child by SIGIO. PR_SET_PDEATHSIG
    # would end it with the thread that started it.
    fcntl.fcntl(lifeline_fd, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(lifeline_fd, fcntl.F_SETFL, os.O_ASYNC)
    os.nice(_NICENESS)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    link, lifeline = Connection(link_fd), Connection(lifeline_fd, writable=False)
    try:
        while not lifeline.poll():
            link.send(_do(link.recv()))
            _set_timers(0, 0)
    except BaseException as error:
        # A panic in Rust is no Exception. It is what a refused Python object causes there.
        if isinstance(error, MemoryError) or type(error).__name__ == "PanicException":
            os.abort()
        raise


def _do(job: _Job) -> _Reply:
    _notes.clear()
    os.chdir(job.folder)
    _, hard_limit = resource.getrlimit(resource.RLIMIT_AS)
    # A lower hard limit stays in force, and macOS may refuse any.
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_AS, (job.memory_mib * _MIB, hard_limit))
    _set_timers(job.cpu_s, job.wall_s)
    result = None
    error: Exception | None = None
    try:
        result = job.reader(job.path, *job.args, **job.kwargs)
    except MemoryError:
        raise
    except InputError as refusal:
        error = refusal
    except Exception as fault:
        fault.add_note(traceback.format_exc())
        error = fault
    return _Reply(result, error, _notes)


def _set_timers(cpu_s: float, wall_s: float) -> None:
    signal.setitimer(signal.ITIMER_PROF, cpu_s)
    signal.setitimer(signal.ITIMER_REAL, wall_s)
