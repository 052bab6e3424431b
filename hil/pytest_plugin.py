"""A pytest plugin: the option `--hil-bench`, and the fixture `run_scenario`.

pytest loads it in every project that has thermoflock installed, so it imports the lab late.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pytest


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("thermoflock")
    group.addoption("--hil-bench", default="simulated", help="simulated, virtual or a bench file")
    group.addoption("--hil-seed", type=int, default=0, help="for the houses and their sensors")


@pytest.fixture
def run_scenario(request: pytest.FixtureRequest) -> Callable[[str | Path | dict[str, Any]], Any]:
    """Run a scenario, given by name, as a file or as a dict, and return its verdict.

    The test is skipped if the bench lacks what the scenario needs.
    """
    from aggregator.service.config import checked
    from hil.scenarios import running
    from hil.scenarios.format import Scenario, load_bench, load_scenario

    attached = load_bench(request.config.getoption("--hil-bench"))

    def run(given: str | Path | dict[str, Any]) -> running.Verdict:
        scenario = checked(Scenario, given) if isinstance(given, dict) else load_scenario(given)
        verdict = running.run_scenario(scenario, attached, request.config.getoption("--hil-seed"))
        if verdict.status == "skipped":
            pytest.skip(str(verdict))
        return verdict

    return run
