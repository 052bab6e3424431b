"""Every file that these tests write is synthetic."""

from datetime import datetime

import pytest
from click.testing import CliRunner

from aggregator.cli.inspect import inspect


class Shown(dict):
    """What `inspect` printed: values by time as written, and its notes."""

    notes = ""

    def at(self, time):
        by_instant = {datetime.fromisoformat(key): value for key, value in self.items()}
        return by_instant[datetime.fromisoformat(time)]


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
        arguments = [str(path), "--as", kind, *flags.split()]
        result = CliRunner().invoke(inspect, arguments, catch_exceptions=False)
        header, *rows = result.stdout.splitlines()
        assert header == "time,value"
        shown = Shown((row.split(",")[0], float(row.split(",")[1])) for row in rows)
        times = [datetime.fromisoformat(time) for time in shown]
        assert len(shown) == len(rows)
        assert times == sorted(times)
        shown.notes = result.stderr
        return shown

    return show
