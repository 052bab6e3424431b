import pytest

from aggregator.errors import InputError
from aggregator.inputs.bids import read_bids
from aggregator.inputs.homes import read_homes

HEADER = "setpoint_c,tolerance_c,start_c,resistance_c_per_kw,capacitance_kwh_per_c,thermal_kw,cop"
HOME = "22,0.5,28,2.125,10,14,2.5"
WORDS = (
    "Setpoint (°C);Tolerance (°C);Start C;Resistance (°C/kW);Capacitance [kWh/°C];Thermal kW;COP"
)


@pytest.mark.parametrize(
    "lines", [[HEADER, HOME], ["My street", "", WORDS, "22 °C;0,5;28;2,125;10;14 kW;2,5", ";;"]]
)
def test_a_home_may_start_outside_its_band_and_is_first_order_by_default(write, lines):
    homes = read_homes(write(lines))
    assert homes.start_c.tolist() == [28]
    assert homes.resistance_c_per_kw.tolist() == [2.125]
    assert homes.rated_kw.tolist() == [5.6]
    assert not homes.two_node.any()


def test_only_some_homes_need_have_mass_and_gains(write):
    header = HEADER + ",mass_kwh_per_c,mass_kw_per_c,internal_kw,solar_m2"
    homes = read_homes(write([header, HOME + ",1.5,3,0.7,2", HOME + ",,,,"]))
    assert homes.two_node.tolist() == [True, False]
    assert homes.solar_m2.tolist() == [2, 0]


def test_a_misspelled_optional_column_gets_a_note(write):
    notes = []
    read_homes(write([HEADER + ",intrenal_kw", HOME + ",1"]), notes.append)
    assert "'intrenal_kw'" in notes[0]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([HEADER], "no data"),
        ([HEADER[:-4], HOME[:-4]], "line 1: there is no column cop"),
        ([HEADER + ",COP", HOME + ",3"], "two columns give cop"),
        ([HEADER, HOME, HOME.replace("22", "72")], "line 3: '72' under 'setpoint_c' is outside"),
        ([HEADER, HOME.replace("0.5", "0")], "tolerance_c"),
        ([HEADER, HOME.replace("14", "14000")], "thermal_kw"),
        ([HEADER, HOME.replace("10", "nan")], "line 2.*not a number"),
        ([HEADER, HOME[:-4]], "line 2: cop has no value"),
        ([HEADER + ",mass_kwh_per_c", HOME + ",2"], "line 2: a mass needs both"),
    ],
)
def test_a_bad_homes_file_is_refused_with_the_cause(write, lines, message):
    with pytest.raises(InputError, match=message):
        read_homes(write(lines))


@pytest.mark.parametrize(
    "text",
    [
        "price,kw\n30,4\n0,2.5\n-5,0\n30,1",
        "KW;Price ($/MWh)\n4;30\n2,5;0\n\n0;-5\n1;30\nTotal;",
        "price (ct/kWh),Quantity (kW)\n3,4\n0,2.5\n-0.5,0\n3,1",
    ],
)
def test_bids_keep_their_order_ties_and_zero_prices(write, text):
    price, kw = read_bids(write(text))
    assert (price.tolist(), kw.tolist()) == ([30, 0, -5, 30], [4, 2.5, 0, 1])


@pytest.mark.parametrize("row", ["30,-1", "30,", ",4", "inf,4", "30,4 MW", "cheap,some"])
def test_a_bad_bid_is_refused_with_its_line(write, row):
    with pytest.raises(InputError, match="line 2"):
        read_bids(write(["price,kw", row, "1,1"]))
