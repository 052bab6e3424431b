import os
import subprocess
from contextlib import ExitStack
from functools import partial

import pytest

from hil.benchmarks.release import unpack
from tests.field.site import Site
from tests.promises.versions import ROOT, TODAY, Version

COMMIT = os.environ.get("THERMOFLOCK_COMMIT")


@pytest.fixture(scope="session")
def version(tmp_path_factory):
    if not COMMIT:
        return TODAY
    unpack(COMMIT, folder := tmp_path_factory.mktemp("version"))
    return Version(folder)


@pytest.fixture
def docs():
    """A page of that version's manual, on one line."""

    def read(name):
        if not COMMIT:
            return " ".join((ROOT / "docs" / name).read_text().split())
        command = ["git", "-C", ROOT, "show", f"{COMMIT}:docs/{name}"]
        return " ".join(subprocess.check_output(command, text=True).split())

    return read


@pytest.fixture
def new_site(tmp_path, version):
    with ExitStack() as stack:
        yield partial(Site, stack, tmp_path, version)


@pytest.fixture(scope="module")
def site(tmp_path_factory, version):
    """One that is running, with 25 homes."""
    with ExitStack() as stack:
        yield Site(stack, tmp_path_factory.mktemp("site"), version).start()
