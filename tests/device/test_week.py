import pytest

from hil.benchmarks.firmware import SimulatedHome, mpy_bytes
from hil.fakes.stepped_board import HEAP_KB
from shared.programs import PROGRAMS


def test_all_of_the_firmware_compiles_to_64000_bytes():
    assert mpy_bytes() <= 64_000


@pytest.mark.usefixtures("micropython")
@pytest.mark.long
def test_a_week_of_every_program_and_the_page_fits_its_heap_and_does_not_grow(tmp_path):
    home = SimulatedHome(tmp_path, list(PROGRAMS))
    seen = home.run(days=7, heap_kb=HEAP_KB)

    # One block lost in each hourly visit would be 3,840 bytes.
    assert max(seen.daily_bytes[2:]) - seen.daily_bytes[1] < 1000
    assert seen.connections == 1, "the link outlives the wrap of the ticks"
    assert (seen.state["notices"], seen.state["fleet"]["refused"]) == ([], {})
    assert 22.4 < min(seen.room_c) < 23 < 25 < max(seen.room_c) < 25.6, "steered, within the band"
    assert (home.flash / "model.dat").exists()
