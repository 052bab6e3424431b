import json

import pytest

SCENARIO = """version = 1
start_hour = 13
minutes = 150
warm_up_hours = 2
epsilon = 50
houses.kind = "stock"
program.program = "none"
[[expect]]
measure = "share_of_periods_under_cap"
at_least = 1
[[expect]]
measure = "shortest_off_s"
at_least = 300
"""


@pytest.mark.parametrize("bench", ["simulated", pytest.param("virtual", marks=pytest.mark.long)])
def test_a_scenario_or_the_command_changes_program_within_a_run(thermoflock, tmp_path, bench):
    def verdict(text, *options, status=0):
        (path := tmp_path / "s.toml").write_text(SCENARIO + text)
        arguments = "hil", "run", path, "--bench", bench, "--out", tmp_path, "--json"
        return json.loads(thermoflock(*arguments, *options, status=status).stdout)["scenarios"][0]

    # With no market there is no cap, and so nothing to measure.
    assert "could not be measured" in verdict("", status=1)["detail"]
    verdict('[[switch]]\nat_min = 60\nprogram = "market"\ncap_kw = 500')
    verdict("", "--switch", "14:00=market", "--cap-kw", 500)
