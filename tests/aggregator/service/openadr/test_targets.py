"""Events that the utility addresses to feeders, from openleadr's VTN."""

import pytest

from aggregator.fleet.feeder_sizes import Joined, Layout
from tests.device.rig import MONDAY_S
from tests.utility import Vtn, objects

HOUR = 3600
NOON = MONDAY_S + 12 * HOUR
LAYOUT = Layout({"North": {2: 300}, "South": {3: 300, 4: 30}}, {"Lane": Joined("South", "tiny")})
FEEDERS = {"North": {"targets": ["sub 1"], "other_kw": 3000}, "south": {"targets": ["sub 1"]}}
VEN = {"ven_id": "ven"}


@pytest.fixture
def vtn(fleet, monkeypatch):
    vtn, fleet.layout = Vtn(fleet.folder, fleet, monkeypatch).start(), LAYOUT
    fleet.start(vtn.settings, feeders=FEEDERS, targets=["homes"])
    fleet.run()
    yield vtn
    vtn.stop()


def called(fleet):
    return {each.source: each.feeders for each in fleet.events.pending()}


def test_each_call_is_on_the_feeders_that_it_names_and_no_other(fleet, vtn):
    addresses = {
        "one": [VEN, {"resource_id": "NORTH"}],
        "substation": [{"group_id": "sub 1"}],
        "joined and its neighbour": [{"resource_id": "Lane"}, {"resource_id": "South"}],
        "all": [VEN],
        "ours among groups": [{"group_id": "homes"}, {"group_id": "shops"}],
        "misspelt": [VEN, {"resource_id": "Nrth"}],
        "misspelt in our group": [{"group_id": "homes"}, {"resource_id": "Nrth"}],
        "too small": [{"resource_id": "Lane"}],
    }
    for name, to in addresses.items():
        vtn.call(name, NOON + HOUR * (name == "all"), (HOUR, 1), to=to)
    fleet.run()
    assert called(fleet) == {
        "one": ("North",),
        "substation": ("North", "South"),
        "joined and its neighbour": ("South",),
        "ours among groups": (),
        "all": (),
    }
    refused = {name: code for name, _, answer, code in vtn.answers if answer == "optOut"}
    assert refused == {"misspelt": 462, "misspelt in our group": 462, "too small": 200}
    assert "Nrth, which is no feeder" in fleet.alert("openadr opt-out")


def test_a_call_that_was_agreed_to_never_spreads_to_the_whole_fleet(fleet, vtn):
    vtn.call("a", NOON, (HOUR, 1), to=[VEN, {"resource_id": "North"}])
    fleet.run()
    fleet.layout = Layout()
    fleet.start(vtn.settings)
    fleet.run()
    assert (called(fleet), len(fleet.events.listed())) == ({"a": ("North",)}, 1)


def test_a_call_that_is_readdressed_moves(fleet, vtn):
    for number, name in enumerate(("North", "South")):
        vtn.call("a", NOON, (HOUR, 1), to=[{"resource_id": name}], number=number)
        fleet.run()
        assert called(fleet) == {"a": (name,)}


def test_a_limit_on_a_feeder_is_an_order_for_it_with_its_other_load(fleet, vtn):
    unit = objects.Measurement("powerReal", "RealPower", "W", scale="k", power_attributes=None)
    limit = {"signal": ("LOAD_DISPATCH", "setpoint"), "unit": unit}
    vtn.call("a", NOON, (HOUR, 3500), to=[{"resource_id": "North"}], **limit)
    vtn.call("b", NOON, (HOUR, 900), to=[{"group_id": "sub 1"}], **limit)
    fleet.run()
    (order,) = fleet.orders.pending()
    assert (order.feeder, order.terms.settings.fleet_cap_kw()) == ("North", 500)
    assert fleet.orders.terms_at(NOON).program == "track"
    assert "several feeders together" in fleet.alert("openadr opt-out")
