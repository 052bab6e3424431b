import pytest

from aggregator.errors import InputError
from aggregator.imaging.equipment import Equipment
from aggregator.imaging.files import own_files
from aggregator.imaging.installation import CHIPS, Installation

PUMP = {"heating": "heat-pump", "valve": "B"}


@pytest.mark.parametrize(
    ("equipment", "gpio", "cause"),
    [
        ({"heating": "heat-pump"}, {}, "needs --valve O or --valve B"),
        ({"heat_kw": 2}, {}, "--heat-kw needs --heating heat-pump or furnace"),
        ({"heating": "furnace", "auxiliary_kw": 5}, {}, "--auxiliary-kw needs --heating heat-pump"),
        (PUMP | {"second_heat_kw": 1}, {}, "at least the first stage's 3 kW"),
        (PUMP, {"valve": None}, "needs that relay"),
        (PUMP | {"auxiliary_kw": 5}, {"heat": None}, "needs that relay"),
    ],
)
def test_equipment_that_cannot_be_so_is_refused(equipment, gpio, cause):
    with pytest.raises(InputError, match=cause):
        Installation(gpio=gpio, equipment=Equipment(**equipment)).document(CHIPS[1], "a")


def test_every_new_relay_is_opened_at_boot_and_a_plain_board_has_no_stages():
    installation = Installation(equipment=Equipment(**PUMP, second_cool_kw=4))
    boot = own_files(installation, CHIPS[1], None)["boot.py"].decode()
    assert [f"Pin({gpio}, " in boot for gpio in (13, 14, 15)] == [True, True, False]
    assert "stages" not in Installation().document(CHIPS[1], "a")
