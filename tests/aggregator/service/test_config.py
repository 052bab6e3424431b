import re
from datetime import datetime

import pytest

from aggregator.errors import InputError
from aggregator.fleet.folder import FleetFolder
from aggregator.models.clock import Clock
from aggregator.mqtt.processes import free_port
from aggregator.service.config import Window, first_config, load_config
from aggregator.service.config.problems import problems_of
from aggregator.service.loop import Service

GOOD = first_config("America/Chicago")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_first_configuration_loads_as_any_editor_saves_it(tmp_path, encoding):
    text = GOOD + '[[schedule]]\nstart = 14:00:00\nprogram = "none"\n'
    (tmp_path / "c.toml").write_text(text, encoding=encoding, newline="\r\n")
    config = load_config(tmp_path / "c.toml")
    assert (config.dashboard.host, config.schedule[0].start) == ("127.0.0.1", "14:00")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('epsilon = "auto"', "epsilon = 0", "fleet.epsilon: give a number from"),
        (
            'epsilon = "auto"',
            "epsilom = 1",
            "fleet.epsilom: there is no such key here. Did you mean epsilon?",
        ),
        ("port = 8080", 'port = "web"', "dashboard.port"),
        ("America/Chicago", "Texas", "timezone: this is not a time zone"),
        ("version = 1", "version = 2", "version"),
        ("# addresses = [", 'addresses = ["nowhere", ', "broker.addresses[1]"),
        (
            "# [[schedule]]",
            '[[schedule]]\nstart = "2pm"',
            'schedule[1].start: give a time such as "14:30"',
        ),
        ("[fleet]", "[fleet", "line 5"),
    ],
)
def test_a_wrong_key_is_named(tmp_path, old, new, words):
    (tmp_path / "c.toml").write_text(GOOD.replace(old, new))
    with pytest.raises(InputError) as error:
        load_config(tmp_path / "c.toml")
    assert words in str(error.value)


def test_a_window_past_midnight_belongs_to_the_day_it_starts_on():
    window = Window(start="22:00", end="02:00", days=["sun"])
    moments = (13, 1), (13, 21), (13, 22), (14, 1), (14, 2), (14, 23)
    assert [window.covers(datetime(2025, 7, *at)) for at in moments] == [0, 0, 1, 1, 0, 0]


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    return FleetFolder.create(tmp_path_factory.mktemp("config") / "fleet")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('dashboard.host = "192.0.2.7"', "not an address of this machine"),
        ('dashboard.host = "http://localhost"', "is not a host"),
        ("dashboard.port = 8883", "is the broker's"),
        ('broker.addresses = ["mqtts://broker:8883"]', "broker.addresses[1]: 'mqtts://broker'"),
        ('broker.reload_command = ["no-such-program"]', "there is no program"),
        ('schedule = [{start = "24:00", end = "00:00"}]', "no time at all"),
        (
            'schedule = [{start = "14:00", end = "16:00"}, {start = "13:00"}]',
            "schedule[1]: later windows",
        ),
        ('schedule = [{program = "market", cap_kw = 5, other_kw = 9}]', "leaves nothing"),
        ("fleet = {epsilon = 0.01, largest_unit_kw = 256}", "more noise"),
        ('backups.folder = "inside"', "inside the fleet's folder"),
        ('backups.folder = "../absent"', "Make it"),
        ('alerts.webhook = "hooks.example/s3cret"', "alerts.webhook: give an address"),
        (
            'feeds = [{source = "url", kind = "prices", url = "file:absent"}]',
            "feeds[1].url: the secret in absent",
        ),
    ],
)
def test_what_has_the_right_keys_but_cannot_work_is_named(tmp_path, fleet, text, words):
    (tmp_path / "c.toml").write_text(f'version = 1\ntimezone = "UTC"\n{text}')
    (problem,) = problems_of(load_config(tmp_path / "c.toml"), fleet)
    assert words in problem
    assert "s3cret" not in problem


def test_every_example_in_the_first_configuration_can_be_switched_on(tmp_path, fleet):
    text = re.sub(r"^# (?=\[|\w+ = )", "", GOOD, flags=re.MULTILINE).replace(
        "/backups", str(tmp_path)
    )
    (tmp_path / "c.toml").write_text(text.replace("env:ALERT_WEBHOOK", "https://hooks.example"))
    config = load_config(tmp_path / "c.toml")
    assert (problems_of(config, fleet), len(config.feeds), config.backups.keep) == ([], 1, 7)


def test_a_released_configuration_with_such_a_problem_still_serves_with_an_alert(tmp_path):
    fleet = FleetFolder.create(tmp_path / "fleet", port=free_port())
    (fleet.path / "thermoflock.toml").write_text(
        'version = 1\ntimezone = "UTC"\nschedule = [{days = []}]'
    )
    with Service(fleet, Clock()) as service:
        assert "days: it is empty" in service.alerts.active()["config"].text
