import os
import subprocess
import sys
from importlib.metadata import entry_points

import pytest

from aggregator.cli.listing import GROUPS
from aggregator.cli.main import ENTRY_POINTS

HELP = """
import atexit, sys
atexit.register(lambda: print("loaded:", *sys.modules))
sys.argv = ["thermoflock", "--help"]
from aggregator.cli.main import main
main()
"""


def test_help_lists_every_command_under_its_users_and_loads_none_of_them():
    done = subprocess.run([sys.executable, "-c", HELP], capture_output=True, text=True, check=True)
    text, loaded = done.stdout.split("loaded:")
    assert not {"numpy", "numba", "scipy", "matplotlib", "pydantic"} & set(loaded.split())
    names = " ".join(GROUPS.values()).split()
    assert sorted(names) == sorted(entry_points(group=ENTRY_POINTS).names)
    assert text.index("For an operator:") < text.index("  serve ") < text.index("For an installer:")
    for entry in entry_points(group=ENTRY_POINTS):
        first_words = " ".join(entry.load().help.split()[:3]).rstrip(".")
        assert f" {entry.name} {first_words}" in " ".join(text.split())


@pytest.mark.long
@pytest.mark.parametrize("name", sorted(entry_points(group=ENTRY_POINTS).names))
def test_each_command_loads_by_itself_in_a_new_interpreter(name, thermoflock):
    assert f"Usage: thermoflock {name}" in thermoflock(name, "--help", env=os.environ).stdout
