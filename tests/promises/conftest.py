"""Each released commit, taken from git's history and run beside today's code."""

import os

import pytest

from aggregator.errors import RunError
from hil.benchmarks.release import unpack
from tests.promises.versions import RELEASES, Version


@pytest.fixture(scope="session", params=RELEASES)
def release(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    try:
        unpack(request.param, folder)
    except RunError as problem:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(str(problem))
    version = Version(folder)
    assert version.python("import shared; print(shared.__file__)").startswith(str(folder))
    return version
