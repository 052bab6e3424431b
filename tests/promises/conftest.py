"""Each released commit, taken from git's history and run beside today's code."""

import io
import os
import subprocess
import tarfile

import pytest

from tests.promises.versions import RELEASES, ROOT, Version


@pytest.fixture(scope="session", params=RELEASES)
def release(request, tmp_path_factory):
    command = ["git", "-C", ROOT, "archive", request.param, "aggregator", "device", "hil", "shared"]
    archive = subprocess.run(command, capture_output=True, check=False)
    if archive.returncode:
        problem = f"the released commit {request.param} is not in this checkout's history"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(problem)
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    version = Version(folder)
    assert version.python("import shared; print(shared.__file__)").startswith(str(folder))
    return version
