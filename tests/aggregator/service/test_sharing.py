"""Shares of the fleet's orders and events, against sums worked by hand."""

import random
from math import inf

import pytest

from aggregator.programs.terms import Terms
from aggregator.service.sharing import (
    Capability,
    in_proportion,
    limit_of,
    share_shed,
    share_terms,
    within_share,
)


def feeders(**changes):
    """Their ordinary peaks are 1,000, 1,000 and 2,000 kW."""
    peaks_kw = {"a": 1000, "b": 1000, "c": 2000}
    return {
        name: Capability(kw // 3, kw, 0.1, inf, None, True)._replace(**changes.get(name, {}))
        for name, kw in peaks_kw.items()
    }


def shared(key, feeders, **terms):
    return [each.given().get(key) for each in share_terms(Terms(**terms), feeders).values()]


def test_shares_add_up_to_the_total_or_to_all_the_limits_and_pass_none():
    draw = random.Random(0)
    for _ in range(300):
        weights = {str(n): draw.uniform(1, 9) for n in range(draw.randint(1, 8))}
        limits = {name: draw.choice([inf, draw.uniform(0, 30)]) for name in weights}
        shares = in_proportion(total := draw.uniform(0, 100), weights, limits)
        assert sum(shares.values()) == pytest.approx(min(total, sum(limits.values())))
        free = [shares[n] / weights[n] for n in weights if shares[n] < limits[n]]
        assert all(shares[n] <= limits[n] for n in weights)
        assert free == pytest.approx(free[:1] * len(free))


def test_terms_with_no_kw_and_those_of_a_lone_feeder_are_not_changed():
    total, limited = Terms(objective="total", peak_kw="none"), Terms(peak_kw=900)
    assert all(each is total for each in share_terms(total, feeders()).values())
    assert share_terms(limited, {"": feeders()["a"]})[""] is limited


def test_a_limit_goes_by_size_and_what_a_cap_leaves_unused_goes_to_the_others():
    assert shared("peak_kw", feeders(), peak_kw=3600) == [900, 900, 1800]
    assert shared("peak_kw", feeders(a={"cap_kw": 600}), peak_kw=3600)[1:] == [1000, 2000]


def test_the_others_make_room_under_a_limit_for_one_that_is_not_steered():
    assert shared("peak_kw", feeders(a={"steerable": False}), peak_kw=3400) == [850, 800, 1600]


def test_other_load_that_no_meter_shows_is_on_the_feeders_with_none():
    market = Terms(program="market", cap_kw=6000, other_kw=4000)
    shares = share_terms(market, feeders(a={"other_kw": 1000}))
    assert [each.other_kw for each in shares.values()] == [1000, 1000, 2000]
    assert list(map(limit_of, shares.values())) == [500, 500, 1000]


def test_regulation_is_within_the_room_under_each_cap():
    order = {"program": "regulate", "capacity_kw": 400}
    assert shared("capacity_kw", feeders(), **order) == [100, 100, 200]
    tight = feeders(a={"cap_kw": 1140})
    assert shared("capacity_kw", tight, **order) == pytest.approx([40, 120, 240])
    full = feeders(a={"cap_kw": 1050})
    assert shared("program", full, **order) == ["track", "regulate", "regulate"]
    assert shared("program", {"a": full["a"]}, **order) == ["track"]


def test_a_feeders_own_order_is_held_to_its_share_of_the_fleets_limit():
    own = Terms(program="market", cap_kw=1400, other_kw=300)
    assert within_share(own, Terms(peak_kw=500), None).cap_kw == 800
    assert within_share(own, Terms(peak_kw=1200), None) is own
    assert within_share(Terms(), Terms(peak_kw=500), None).peak_kw == 500


def test_a_shed_goes_by_the_offers_and_the_others_make_up_for_one_that_fails():
    offers_kw = {"a": 100, "b": 300, "c": 600}
    assert share_shed(500, feeders(), offers_kw) == {"a": 50, "b": 150, "c": 300}
    assert share_shed(500, feeders(), {}) == {"a": 125, "b": 125, "c": 250}
    assert share_shed(400, feeders(c={"steerable": False}), offers_kw) == {
        "a": 100,
        "b": 300,
        "c": 240,
    }
