from datetime import datetime

import pytest

from aggregator.errors import InputError
from aggregator.service.config import Window, first_config, load_config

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
        ("epsilon = 1.0", "epsilon = 0", "fleet.epsilon: Input should be greater"),
        (
            "epsilon = 1.0",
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
