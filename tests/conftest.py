import os
import shutil
import subprocess
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

from aggregator.mqtt.processes import find_program
from hil.benches.micropython import micropython_command, micropython_environment
from hil.fakes.stepped_board import word_bits
from hil.plant.ochre import MISSING, ochre_python
from tests.commands import TIMEOUT_S, run_forked

ROOT = Path(__file__).parent.parent

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# Hypothesis also draws the constants of whichever of our modules are loaded, so that a seed would
# give other examples after other tests. It has no setting for that.
assert providers._get_local_constants
providers._get_local_constants = providers.Constants


@pytest.fixture(scope="session")
def data():
    """The folder of public market and weather files, which are not part of the project."""
    folder = Path(os.environ.get("THERMOFLOCK_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no public data in {folder}: set THERMOFLOCK_DATA")
    return folder.resolve()


def _program(name):
    path = find_program(name) or shutil.which(name, path="/usr/sbin")
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return path


@pytest.fixture(scope="session")
def mosquitto():
    return _program("mosquitto")


@pytest.fixture(scope="session")
def ochre():
    if not ochre_python():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(MISSING)


def _made(path, target):
    if not path:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"run `make {target}`")
    return path


@pytest.fixture(scope="session")
def micropython32():
    _made(word_bits() == 32, "micropython32")


@pytest.fixture(scope="session")
def boards():
    """The wheel that holds MicroPython's own binaries."""
    return _made(next(ROOT.glob(".venv/boards/*.whl"), None), "boards")


@pytest.fixture(scope="session")
def openid_provider():
    """The folder in which Node finds it."""
    return _made(next(ROOT.glob(".venv/openid/installed"), None), "openid-provider").parent


@pytest.fixture(scope="session")
def home_assistant():
    """Its Python."""
    installed = _made(next(ROOT.glob(".venv-home-assistant/installed"), None), "home-assistant")
    return installed.with_name("bin") / "python"


@pytest.fixture(scope="session")
def micropython():
    """Run source on the real interpreter, with the project importable, and return its output."""
    _program("micropython")

    def run(source, *options):
        done = subprocess.run(
            [*micropython_command(), *options, "-c", source],
            env=micropython_environment(),
            capture_output=True,
            text=True,
            timeout=240,
            check=False,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


@pytest.fixture(scope="session")
def thermoflock():
    """Run the command. With `env` or any other option of `subprocess.run`, it starts afresh."""
    program = _program("thermoflock")

    def run(*arguments, status=0, **options):
        command = [program, *map(str, arguments)]
        if options.keys() <= {"cwd"}:
            done = run_forked(command, **options)
        else:
            options |= {"capture_output": True, "text": True, "timeout": TIMEOUT_S}
            done = subprocess.run(command, check=False, **options)
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run


@pytest.fixture
def page():
    """A page in a real browser. A script error fails the test."""
    from playwright.sync_api import sync_playwright

    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=_program("chromium"), args=quiet)
        opened, errors = browser.new_page(), []
        opened.on("pageerror", lambda error: errors.append(error))
        yield opened
        browser.close()
    assert not errors
