"""The firmware's memory, on the 32-bit build whose heap shares an ESP32's with TLS."""

import pytest

from device.hardware import storage
from device.learning.learner import Learner, learned
from hil.benchmarks.firmware import SimulatedHome
from hil.fakes.stepped_board import FIRST_AREA_KB
from shared.programs import PROGRAMS
from tests.device.rig import enrolled_device
from tests.device.updating import site_of

pytestmark = pytest.mark.usefixtures("micropython", "micropython32")


@pytest.mark.parametrize(("programs", "most_bytes"), [(["track"], 55_000), (PROGRAMS, 75_000)])
@pytest.mark.long
def test_a_week_with_the_page_in_use_fits_its_heap_and_does_not_grow(
    tmp_path, programs, most_bytes
):
    home = SimulatedHome(tmp_path, list(programs))
    seen = home.run(days=7)

    assert seen.most_bytes - seen.bench_bytes <= most_bytes
    # One block lost in each hourly visit would be 1,920 bytes.
    assert max(seen.daily_bytes[2:]) - seen.daily_bytes[1] < 1000
    assert seen.growths == 1
    assert seen.connections == 1, "the link outlives the wrap of the ticks"
    assert (seen.state["notices"], seen.state["fleet"]["refused"]) == ([], {})
    assert 22.4 < min(seen.room_c) < 23.2 < 24.8 < max(seen.room_c) < 25.6, (
        "steered, within the band"
    )
    assert (home.flash / "model.dat").exists() == ("market" in programs)


@pytest.mark.parametrize("largest_block", [70_000, 78_000, 100_000])
def test_every_restart_with_a_saved_model_reconnects(tmp_path, largest_block):
    fleet, _ = enrolled_device(tmp_path / "fleet")
    learner = Learner()
    learner.fits = 1
    memory = FIRST_AREA_KB, f"14000,{largest_block}"
    with site_of(fleet, tmp_path / "flash", memory=memory) as site:
        (site.folder / "model.dat").write_bytes(storage.encode(learned(learner)))
        site.program = PROGRAMS["market"]
        for _ in range(4):
            site.power_cut()
            site.await_report()
            assert site.state()["notices"] == []
            site.link.hang_up()
            site.await_report()
