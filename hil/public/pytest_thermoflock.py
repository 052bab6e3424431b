"""A pytest plugin: the option `--hil-bench`, and the fixture `run_scenario`.

pytest loads it in every project that has thermoflock installed. Such a project may well have a
`hil`, `device` or `shared` package of its own, so ours are imported only while a scenario runs.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

import pytest

_PACKAGES = ("aggregator", "device", "hil", "shared")
_FOLDER = Path(__file__).resolve().parent
_ROOT = _FOLDER if (_FOLDER / "hil").is_dir() else _FOLDER.parents[1]
"""Where our packages are: beside this file when installed, and two folders up in a checkout."""

_set_aside: dict[str, ModuleType] = {}
"""Our modules, between scenarios, where their names are the project's."""


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("thermoflock")
    group.addoption("--hil-bench", default="simulated", help="simulated, virtual, ochre or a file")
    group.addoption("--hil-seed", type=int, default=0, help="for the houses and their sensors")


@pytest.fixture
def run_scenario(request: pytest.FixtureRequest) -> Callable[[str | Path | dict[str, Any]], Any]:
    """Run a scenario, given by name, as a file or as a dict, and return its verdict.

    The test is skipped if the bench lacks what the scenario needs.
    """
    bench, seed = map(request.config.getoption, ("--hil-bench", "--hil-seed"))

    def run(given: str | Path | dict[str, Any]) -> Any:
        with _our_packages():
            from aggregator.inputs.documents import checked
            from hil.scenarios import running
            from hil.scenarios.format import Scenario, load_bench, load_scenario

            scenario = checked(Scenario, given) if isinstance(given, dict) else load_scenario(given)
            verdict = running.run_scenario(scenario, load_bench(bench), seed)
        if verdict.status == "skipped":
            pytest.skip(str(verdict))
        return verdict

    return run


@contextmanager
def _our_packages() -> Iterator[None]:
    """Inside the block, the names of our packages mean ours and not the project's."""
    taken = [name for name in _PACKAGES if not _is_ours(name)]
    theirs = _unload(taken)
    sys.modules.update(_set_aside)
    path, sys.path = sys.path, [str(_ROOT), *sys.path] if taken else sys.path
    try:
        yield
    finally:
        sys.path = path
        _set_aside.update(_unload(taken))
        sys.modules.update(theirs)


def _is_ours(package: str) -> bool:
    spec = find_spec(package)
    return bool(spec and spec.origin and Path(spec.origin).resolve().parent == _ROOT / package)


def _unload(packages: list[str]) -> dict[str, ModuleType]:
    names = [name for name in sys.modules if name.partition(".")[0] in packages]
    return {name: sys.modules.pop(name) for name in names}
