import pytest

from aggregator.errors import InputError

ERCOT = "Delivery Date,Hour Ending,Repeated Hour Flag,Settlement Point,Settlement Point Price"
ENTSOE = '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|XX"'

LAYOUTS = {
    "ERCOT": (
        [ERCOT, "07/04/2024,24:00,N,HUB_A,7", "07/04/2024,24:00,N,HUB_B,8"],
        {"2024-07-04T23:00:00-05:00": 7},
    ),
    "ERCOT's API": (
        [
            "deliveryDate,hourEnding,settlementPoint,settlementPointPrice,DSTFlag",
            "2024-11-03,02:00,HUB_A,8,True",
            "2024-11-03,02:00,HUB_A,7,False",
        ],
        {"2024-11-03T01:00:00-05:00": 7, "2024-11-03T01:00:00-06:00": 8},
    ),
    "ERCOT real time": (
        [
            "Delivery Date,Delivery Hour,Delivery Interval,Repeated Hour Flag,"
            "Settlement Point Name,Settlement Point Type,Settlement Point Price",
            "07/04/2024,3,4,N,HUB_A,LZEW,8",
            "07/04/2024,3,4,N,HUB_A,LZ,7",
        ],
        {"2024-07-04T02:45:00-05:00": 7},
    ),
    "PJM": (
        [
            "datetime_beginning_utc,pnode_name,system_energy_price_da,total_lmp_da,row_is_current",
            "7/4/2024 12:00:00 AM,HUB_A,1,8,False",
            "7/4/2024 12:00:00 AM,HUB_A,1,7,True",
        ],
        {"2024-07-03T20:00:00-04:00": 7},
    ),
    "CAISO": (
        [
            "INTERVALSTARTTIME_GMT,NODE,LMP_TYPE,MW",
            "2024-07-04T07:00:00-00:00,HUB_A,MCC,8",
            "2024-07-04T07:00:00-00:00,HUB_A,LMP,7",
        ],
        {"2024-07-04T00:00:00-07:00": 7},
    ),
    "NYISO": (
        ["Time Stamp,Name,PTID,LBMP ($/MWHr)", "07/04/2024 00:00,HUB A,1,7"],
        {"2024-07-04T00:00:00-04:00": 7},
    ),
    "NYISO real time": (
        ["Time Stamp,Name,LBMP ($/MWHr)", "07/04/2024 00:05,HUB A,7", "07/04/2024 00:10,HUB A,8"],
        {"2024-07-04T00:00:00-04:00": 7, "2024-07-04T00:05:00-04:00": 8},
    ),
    "ENTSO-E by area": (
        [
            "MTU (UTC),Area,Sequence,Day-ahead Price (EUR/MWh)",
            "04/07/2024 00:00:00 - 04/07/2024 00:15:00,HUB_A,Without Sequence,7",
        ],
        {"2024-07-04T00:00:00+00:00": 7},
    ),
    "Nord Pool": (
        ["Prices in EUR/MWh;;;", ";Hours;SYS;HUB_A", "04-07-2024;23\xa0-\xa000;8,5;7,5"],
        {"2024-07-04T23:00:00+02:00": 7.5},
    ),
    "a column for each node": (
        ["time,HUB_A,HUB_B", "2024-07-04T00:00+09:30,7,8"],
        {"2024-07-04T00:00:00+09:30": 7},
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_the_nodes_price_at_its_intervals_start(show, name):
    lines, right = LAYOUTS[name]
    assert show(lines, "prices", "--node hub_a") == right


@pytest.mark.parametrize("name", ["ERCOT", "a column for each node"])
@pytest.mark.parametrize("flags", ["", "--node HUB_C"])
def test_several_nodes_are_listed_unless_one_is_chosen(show, name, flags):
    with pytest.raises(InputError, match=r"--node with one of 'HUB_.', 'HUB_.'"):
        show(LAYOUTS[name][0], "prices", flags)


def ercot_day(day, hours, flagged=()):
    """Each row's price is its position."""
    rows = [f"{day},{h}:00,{'Y' if n in flagged else 'N'},HUB,{n}" for n, h in enumerate(hours)]
    return [ERCOT, *rows]


@pytest.mark.parametrize(
    ("hours", "flagged"),
    [([1, 2, *range(2, 25)], [2]), ([1, 2, *range(2, 25)], []), (range(1, 26), [])],
    ids=["flagged", "unflagged", "counted to 25"],
)
def test_the_long_day_has_25_hours_in_order(show, hours, flagged):
    shown = show(ercot_day("11/03/2024", hours, flagged), "prices", "--day 2024-11-03")
    assert list(shown.values()) == list(range(25))
    assert shown["2024-11-03T01:00:00-06:00"] == 2


def test_a_flagged_hour_25_is_the_repeated_hour(show):
    shown = show(ercot_day("11/03/2024", range(1, 26), [24]), "prices")
    assert list(shown.values()) == [0, 1, 24, *range(2, 24)]


@pytest.mark.parametrize("hours", [[1, 2, *range(4, 25)], [1, *range(3, 25)], range(1, 24)])
def test_the_short_day_has_23_hours_in_order(show, hours):
    shown = show(ercot_day("03/10/2024", hours), "prices", "--day 2024-03-10")
    assert list(shown.values()) == list(range(23))
    assert shown["2024-03-10T03:00:00-05:00"] == 2


def test_hour_25_on_an_ordinary_day_is_refused(show):
    with pytest.raises(InputError, match="line 26: hour 25"):
        show(ercot_day("07/04/2024", range(1, 26)), "prices")


def test_an_empty_row_may_stand_in_the_skipped_hour(show):
    rows = [f"31.03.2024 0{h}:00 - 31.03.2024 0{h + 1}:00,{p}" for h, p in enumerate([5, 6, "", 7])]
    shown = show([ENTSOE, *rows], "prices")
    assert list(shown.values()) == [5, 6, 7]
    assert not shown.notes


@pytest.mark.parametrize("direction", [1, -1])
def test_an_unflagged_repeated_hour_follows_the_order_of_the_rows(show, direction):
    rows = [f"27.10.2024 0{hour}:00,{price}" for price, hour in enumerate([1, 2, 2, 3])]
    shown = show([ENTSOE, *rows[::direction]], "prices")
    assert (shown["2024-10-27T02:00:00+02:00"], shown["2024-10-27T02:00:00+01:00"]) == (1, 2)


def test_an_unflagged_repeated_hour_in_shuffled_rows_is_refused(show):
    rows = [f"27.10.2024 0{hour}:00,{price}" for price, hour in enumerate([2, 0, 4, 1, 3, 2])]
    with pytest.raises(InputError, match="came twice"):
        show([ENTSOE, *rows], "prices")


def test_a_publishers_dates_turned_round_by_a_spreadsheet_are_not_trusted(show):
    lines = [ERCOT, "01/08/2024,24:00,N,HUB,7", "02/08/2024,01:00,N,HUB,8"]
    with pytest.raises(InputError, match="--date-order"):
        show(lines, "prices")
    assert show(lines, "prices", "--date-order dmy")["2024-08-02T00:00:00-05:00"] == 8


@pytest.mark.parametrize("first", [0, 1])
def test_hours_may_run_from_0_or_to_24(show, first):
    rows = [f"2024-07-04,{first + hour},{hour}" for hour in range(24)]
    shown = show(["date,hour,price", *rows], "prices", "--timezone UTC")
    assert shown["2024-07-04T05:00:00+00:00"] == 5
    assert ("interval's end" in shown.notes) == (first == 1)


@pytest.mark.parametrize(("heading", "cell"), [("price ($/kWh)", 0.25), ("price_ct_per_kwh", 25)])
def test_prices_per_kwh_are_converted_with_a_note(show, heading, cell):
    shown = show(f"time,{heading}\n2024-07-04T00:00+02:00,{cell}", "prices")
    assert list(shown.values()) == [250]
    assert "per kWh" in shown.notes
