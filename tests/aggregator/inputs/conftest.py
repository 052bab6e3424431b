"""Every file that these tests write is synthetic."""

from datetime import datetime

import pytest
from click.testing import CliRunner

from aggregator.cli.inspect import inspect
from aggregator.inputs.tables.table import Assumed


class Shown(dict):
    """What `inspect` printed: values by time as written, and its notes."""

    notes = assumed = ""

    def at(self, time):
        by_instant = {datetime.fromisoformat(key): value for key, value in self.items()}
        return by_instant[datetime.fromisoformat(time)]


class Warnings(list):
    """The notes but for those that only say how a file was read."""

    def append(self, note):
        if not isinstance(note, Assumed):
            super().append(note)


@pytest.fixture
def notes():
    return Warnings()


@pytest.fixture
def write(tmp_path):
    """Write lines, or bytes, to a file."""

    def write(content, name="file.csv"):
        if not isinstance(content, bytes):
            content = (content if isinstance(content, str) else "\n".join(content)).encode()
        (tmp_path / name).write_bytes(content)
        return tmp_path / name

    return write


@pytest.fixture
def show(write):
    """Run `inspect` on a path, or on the content of a file."""

    def show(file, kind, flags=""):
        path = write(file) if isinstance(file, str | bytes | list) else file
        arguments = [str(path), "--as", kind, *(flags.split() if isinstance(flags, str) else flags)]
        result = CliRunner().invoke(inspect, arguments, catch_exceptions=False)
        header, *rows = result.stdout.splitlines()
        assert header == "time,value"
        shown = Shown((row.split(",")[0], float(row.split(",")[1])) for row in rows)
        times = [datetime.fromisoformat(time) for time in shown]
        assert len(shown) == len(rows)
        assert times == sorted(times)
        lines = result.stderr.splitlines(keepends=True)
        (shown.assumed,) = (line for line in lines if ": read as " in line)
        shown.notes = result.stderr.replace(shown.assumed, "")
        return shown

    return show
