"""The board bench, against the lab's image on MicroPython behind a pty."""

import os
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aggregator.imaging.files import code_files, own_files
from aggregator.imaging.installation import CHIPS, Installation
from hil.link.frames import frame, unframe
from hil.scenarios.format import BenchFile, Weather, load_scenario, suite
from hil.scenarios.running import run_scenario
from hil.scenarios.stage import CALLED
from tests.hil.scenarios.fake_board import FakeBoard


@pytest.fixture
def board(tmp_path, micropython):
    with closing(FakeBoard(tmp_path / "flash")) as board:
        yield board


def run(name, *boards, **more):
    ports = [board.port for board in boards]
    return run_scenario(
        load_scenario(name), BenchFile(version=1, kind="board", boards=ports, **more)
    )


@pytest.mark.long
def test_the_suite_passes_on_one_board(board):
    verdicts = {name: run(name, board) for name in suite()}
    assert {name: str(verdict) for name, verdict in verdicts.items() if not verdict.passed} == {}


@pytest.mark.long
def test_a_board_in_auto_changes_over_to_cooling_on_a_warm_day(board):
    scenario = load_scenario("noisy-sensor").in_mode("auto")
    scenario = scenario.model_copy(update={"weather": Weather(outdoor_c=33)})
    verdict = run_scenario(scenario, BenchFile(version=1, kind="board", boards=[board.port]))
    assert verdict.record[:, CALLED].max() == 1, verdict


@pytest.mark.long
def test_two_boards_pass_through_serial_noise_and_decide_as_on_a_clean_line(board, tmp_path):
    with closing(FakeBoard(tmp_path / "second")) as second:
        clean = run("dead-sensor", board, second)
        board.noise = second.noise = 0.005
        noisy = run("dead-sensor", board, second)
    assert noisy.passed, noisy
    assert noisy.record[:, :4].tolist() == clean.record[:, :4].tolist()


def test_a_reset_in_mid_run_is_recovered_from_and_told(board):
    board.on_order = lambda count: count == 300 and board.reset()
    verdict = run("ordinary", board)
    assert verdict.passed, verdict
    assert "restarted by itself 1 times" in str(verdict)


def test_a_board_that_keeps_resetting_is_a_clear_failure(board):
    board.on_order = lambda count: count > 100 and count % 40 == 0 and board.reset()
    verdict = run("ordinary", board)
    assert (verdict.status, "keeps restarting" in str(verdict)) == ("error", True)


def test_an_unplugged_cable_is_a_clear_failure(board):
    board.on_order = lambda count: count == 300 and board.unplug()
    verdict = run("ordinary", board)
    assert (verdict.status, "Plug the cable in" in str(verdict)) == ("error", True)


@pytest.mark.long
def test_check_says_what_is_wrong_with_each_port(board, tmp_path, thermoflock):
    """A field image never answers the link, so nothing can feed it a temperature."""
    field = own_files(Installation(), CHIPS[0], None) | code_files()
    assert not any("link" in name.split("/") for name in field)
    near, far = os.openpty()
    with closing(FakeBoard(tmp_path / "field", field)) as field_board:
        ports = [board.port, field_board.port, os.ttyname(far), str(tmp_path / "ttyUSB9")]
        (tmp_path / "bench.toml").write_text(
            f'version = 1\nkind = "board"\npatience_s = 3\nboards = {ports}'
        )
        lines = thermoflock(
            "hil", "check", "--bench", tmp_path / "bench.toml", status=1
        ).stdout.splitlines()
    os.close(near)
    os.close(far)
    assert [line.split()[0] for line in lines[-4:]] == ["ok", "wrong", "wrong", "wrong"]
    assert "hil image" in lines[-3]
    assert "no answer" in lines[-2]
    assert "no such port" in lines[-1]


@given(st.integers(1, 35), st.integers(1, 255))
def test_a_frame_with_any_byte_changed_is_passed_over(at, flip):
    good = frame([7, "step", 1800000000, 24.5])
    assert unframe(good) == [7, "step", 1800000000, 24.5]
    assert unframe(good[:at] + bytes([good[at] ^ flip]) + good[at + 1 :]) is None
