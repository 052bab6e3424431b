"""A short description of each publisher's table. A new layout needs only an entry here.

A column is found by a pattern for its key, which is its heading in lower case without
punctuation or anything in brackets. wall_times.py lists the roles that make up a time.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal


@dataclass(frozen=True)
class Layout:
    publisher: str
    columns: Mapping[str, str | int]
    """By role: a pattern, or a position. A `mark` only identifies the layout. Without a `value`,
    its column is found by name or chosen as a node."""
    optional: Mapping[str, str] = field(default_factory=dict)
    keep: str = ""
    """A pattern for the `filter` cell of the rows that count."""
    marker: str = ""
    """For a table without names: a pattern for the line above it."""
    fields: tuple[tuple[int, int], ...] = ()
    """For fixed-width lines: where each cell starts and ends."""
    zone: str = ""
    """The zone of times that have no offset."""
    zone_pattern: str = ""
    """Finds the hours east of UTC in the lines above the data, their cells joined by bars."""
    standard_time: bool = False
    market_zone: str = ""
    date_order: str = ""
    currency: str = ""
    missing: str = ""
    """A pattern for the publisher's way to say that there is no value."""
    unit: str = ""
    unit_of_station: Callable[[str], str] | None = None
    scale: float = 1
    typical_year: Literal["never", "always", "if years are mixed"] = "never"
    sun_is_past_mean: bool = False
    """The irradiance is the mean of the interval that ends at the row's time."""
    short_intervals_end: bool = False
    """Rows less than an hour apart are stamped with their interval's end."""
    rival_reports: bool = False
    """Two rows may give one time different values. The first counts."""
    stamps_end: bool = False
    """Every time ends its interval, though no heading says so."""
    number: str = ""
    """A pattern whose group is the number in a value's cell. Other cells have no value."""
    next_table: str = ""
    """A pattern for the first cell of another table's header, at which this one ends."""
    area: str = ""
    """A pattern for a heading, whose group names the one node of the file."""
    thousands: str = ""
    """The mark, which then needs no other cell to bear it out."""
    caveat: str = ""
    """A note, for a layout that other files could fit by chance."""
    row_s: int = 0
    """Of a thermostat: the length of a row, whose cells count the seconds run."""


@dataclass(frozen=True)
class Kind:
    """Prices, weather, a signal or a load: its layouts, in the order they are tried."""

    noun: str
    layouts: tuple[Layout, ...]
    value: str
    """A pattern for the value's column in a plain table."""
    foreign: str
    """A pattern for columns that hold something else, so that swapped files are caught."""
    expected: str
    large: bool = False
    """Whether its values run to five digits."""


ANY_TIMES = ".*(time|date|interval|period|hour|start|from|utc|gmt|index|unix|epoch).*"
"""Only over a column of times."""
HEADER_TAGS = {"H": 0, "I": 2}
"""ISO-NE and AEMO begin a header with these, and each row of its data with D. So many of the
header's next cells name its table, and are in its rows too."""
SUMMER_FLAG = "(is|in)?(dst(active)?|summer(time)?|daylight(savings?)?(time)?|sommerzeit)"
"""Unless the rows show otherwise, such a flag is set in the first of two equal hours."""
REPEATED = (
    f"({SUMMER_FLAG}|(is)?(repeat(ed)?|duplicated?|extra|ambiguous)(hour|hr)?|fold)"
    "(flag|ind(icator)?)?"
)
_TIME = (
    "(local|utc|gmt)?(time|timestamp|datetime|dateandtime|date|(interval|period)?start(time)?"
    "|validtime|valid|datum|zeit)(local|utc|gmt)?"
)
_PRICE = ".*(price|preis|prix).*|lb?mp|spp|(usd|eur|gbp)(per)?[mk]wh"
_TEMPERATURE = (
    "(outdoor|outside|air|ambient|drybulb)(air)?(temp(erature)?)?(deg)?[cfk]?"
    "|(temp|temperature?|tmp|t2m)(air|2m)?(deg)?([cfk]|celsius|fahrenheit|kelvin)?"
)
_SUN = "ghi(wm2)?|solar(radiation|irradiance)?(wm2)?|irradiance(wm2)?|shortwaveradiation"


def _plain(quantity: str, **optional: str) -> tuple[Layout, ...]:
    date = "(delivery|local)?date|day|datum"
    clock = (
        "(local)?time|(delivery)?hours?|hourbeginning|clock|uhrzeit|zeit|(time|hour)(utc|gmt|lst)"
    )
    clock += "|(interval|period)(end(ing)?|start|beginning)|(start|end)time"
    unit = f"({quantity}|value)?(units?(code)?|uom)|unitofmeasure(ment)?|einheit"
    optional |= {"zone": "timezone|tz", "unit": unit, "repeated": REPEATED}
    return (
        Layout(
            "",
            {"stamp": date, "hour_ending": "(hour|hr)end(ing)?(utc|gmt|lst|[ecmp][sp]t)?|he"},
            optional | {"minute": "minuteinhour"},
        ),
        Layout("", {"stamp": date, "clock": clock}, optional),
        Layout(
            "",
            {"year": "year|yr", "month": "month|mo", "day": "day|dy", "clock": "hour|hr|time"},
            optional | {"minute": "minute"},
        ),
        Layout("", {"year": "year|yr", "day_of_year": "doy|dayofyear", "clock": clock}, optional),
        Layout("", {"stamp": _TIME}, optional),
        Layout("", {"stamp": 0}, optional),
        Layout("", {"stamp": ""}, optional),
        Layout("", {"stamp": ANY_TIMES}, optional),
    )


_ERCOT = Layout(
    "ERCOT",
    {
        "stamp": "deliverydate",
        "hour_ending": "hourending|deliveryhour",
        "value": "settlementpointprice",
    },
    {
        "node": "settlementpoint(name)?",
        "quarter": "deliveryinterval",
        "repeated": REPEATED,
        "filter": "settlementpointtype",
    },
    keep="(?!.*ew$).*",  # A load zone comes a second time, weighted by energy.
    zone="America/Chicago",
    market_zone="America/Chicago",
    date_order="mdy",
    currency="$",
)
_PJM = Layout(
    "PJM",
    {"stamp": "datetimebeginningutc", "value": "totallmp(da|rt)"},
    {"node": "pnodename", "filter": "rowiscurrent"},
    keep="(?!false|falsch|faux|0).*",
    zone="UTC",
    market_zone="America/New_York",
    date_order="mdy",
    currency="$",
)
_NORD_POOL = Layout(
    "Nord Pool",
    {"stamp": "date(time)?|", "clock": "hours", "mark": "sys|se[1-4]|dk[12]|no[1-5]|oslo"},
    zone="CET",
    market_zone="CET",
    date_order="dmy",
)

_OMIE = Layout(
    "OMIE",
    {"stamp": "date", "hour_ending": "hourending", "minute": "minuteinhour", "value": "price"}
    | {"node": "series", "filter": "series"},
    keep="precio.*",
    zone="CET",
    market_zone="CET",
    date_order="dmy",
    currency="€",
)
_IESO = Layout(
    "IESO",
    {"stamp": "(delivery)?date", "hour_ending": "(delivery)?hour"},
    {"twelfth": "interval"},
    zone="UTC-05:00",
    market_zone="UTC-05:00",
    currency="CAD",
)
_AEMO = Layout(
    "AEMO",
    {"stamp": "settlementdate", "node": "region(id)?", "value": "rrp"},
    {"filter": "intervention"},
    keep="0",
    zone="UTC+10:00",
    market_zone="UTC+10:00",
    date_order="dmy",
    currency="AUD",
    stamps_end=True,
)
_HOME_ASSISTANT = Layout(
    "Home Assistant",
    {"stamp": "lastchanged", "node": "entityid", "value": "state"},
    missing="unavailable|unknown",
)
_NODE = "node|settlementpoint(name)?|location|zone|area|hub"

PRICES = Kind(
    "price",
    (
        _ERCOT,
        _PJM,
        replace(_PJM, columns={**_PJM.columns, "stamp": "datetimebeginningept"}, zone="US/Eastern"),
        Layout(
            "CAISO",
            {"stamp": "intervalstarttimegmt", "value": "mw|value|prc", "filter": "lmptype"},
            {"node": "node|nodeid"},
            keep="lmp",
            zone="UTC",
            market_zone="America/Los_Angeles",
            currency="$",
        ),
        Layout(
            "NYISO",
            {"stamp": "timestamp", "node": "name", "value": "lbmp"},
            zone="America/New_York",
            market_zone="America/New_York",
            date_order="mdy",
            currency="$",
            short_intervals_end=True,
        ),
        Layout(
            "ENTSO-E",
            {"stamp": "mtu", "value": "dayaheadprice"},
            {"node": "area", "currency": "currency", "filter": "sequence"},
            keep=r"\D*1?",  # The first auction is the coupled European one.
            area=r"BZN\|(.+)",
            date_order="dmy",
        ),
        _NORD_POOL,
        Layout("Nord Pool", {"stamp": "deliverystart", "mark": "deliveryend"}, market_zone="CET"),
        Layout(
            "MISO",
            {"stamp": "date", "hour_ending": "hourending", "node": "node", "filter": "value"}
            | {"mark": "type", "value": "price", "minute": "minuteinhour"},
            keep="lmp",
            zone="UTC-05:00",
            market_zone="UTC-05:00",
            date_order="mdy",
            currency="$",
        ),
        Layout(
            "SPP",
            {"stamp": "gmtintervalend", "node": "settlementlocation(name)?", "value": "lmp"},
            market_zone="America/Chicago",
            date_order="mdy",
            currency="$",
        ),
        Layout(
            "ISO-NE",
            {"stamp": "date", "hour_ending": "hourending", "node": "locationname"}
            | {"value": "locationalmarginalprice"},
            zone="America/New_York",
            market_zone="America/New_York",
            date_order="mdy",
            currency="$",
        ),
        Layout(
            "EIA",
            {"stamp": "utctimestamp", "mark": "localtimestamp.+"},
            date_order="mdy",
            currency="$",
        ),
        _AEMO,
        replace(_IESO, columns={**_IESO.columns, "mark": "hoep|ontariozonalprice"}),
        replace(_IESO, columns={**_IESO.columns, "node": "pricinglocation", "value": "lmp"}),
        Layout(
            "ComEd",
            {"stamp": "millisutc", "value": "price"},
            market_zone="America/Chicago",
            currency="$",
            unit="cents per kwh",
        ),
        Layout(
            "Amber",
            {"stamp": "starttime", "mark": "spotperkwh", "value": "perkwh"},
            {"node": "channeltype"},
            currency="AUD",
            unit="cents per kwh",
        ),
        _OMIE,
        *(
            Layout(
                "OMIE",
                {"year": 0, "month": 1, "day": 2, "hour_ending": 3, "value": column},
                marker=rf"marginalpdbc{portugal}\|?",
                zone="CET",
                market_zone="CET",
                currency="€",
            )
            for portugal, column in (("", 5), ("pt", 4))
        ),
        Layout("Energinet", {"stamp": "(hour|time)utc", "node": "pricearea"}, market_zone="CET"),
        Layout(
            "Octopus",
            {"stamp": "validfrom", "value": "valueincvat"},
            market_zone="Europe/London",
            currency="£",
            unit="pence per kwh",
        ),
        _HOME_ASSISTANT,
        *_plain("price", node=_NODE, currency="currency(code|unit)?"),
    ),
    value=f"{_PRICE}|hoep|value",
    foreign=f"{_TEMPERATURE}|{_SUN}|humidity|signal|(power|load)?[km]w",
    expected="the columns time and price, or a file as a market publishes it",
)

WEATHER = Kind(
    "temperature",
    (
        Layout(
            "EPW",
            {"year": 0, "month": 1, "day": 2, "hour_ending": 3, "minute_ending": 4}
            | {"value": 6, "sun": 13},
            marker=r"data periods\|.*",
            zone_pattern=r"^location(?:\|[^|\n]*){7}\|([^|\n]+)",
            missing=r"99[.,]9|9999([.,]0*)?",
            unit="C",
            typical_year="always",
            sun_is_past_mean=True,
        ),
        Layout(
            "TMY2",
            {"year": 0, "month": 1, "day": 2, "clock": 3, "sun": 4, "value": 5},
            marker=r"\d{5}[ |].*[ |][ns][ |]+\d+[ |]+\d+[ |]+[ew][ |\d-]+",
            fields=((0, 2), (2, 4), (4, 6), (6, 8), (16, 20), (66, 70)),
            zone_pattern=r"[ |](-?\d+)[ |]+[ns][ |]+\d",
            missing="9999",
            unit="C",
            scale=0.1,
            typical_year="always",
            sun_is_past_mean=True,
        ),
        Layout(
            "TMY3",
            {"stamp": "date", "clock": "time", "value": "drybulb", "mark": "drybulbsource"},
            {"sun": "ghi"},
            zone_pattern=r"^\d+\|[^|\n]*\|[^|\n]*\|([^|\n]+)",
            date_order="mdy",
            missing=r"-9900([.,]0*)?",
            unit="C",
            typical_year="always",
            sun_is_past_mean=True,
        ),
        Layout(
            "NOAA LCD",
            {"stamp": "date", "node": "station", "value": "hourlydrybulbtemperature"},
            standard_time=True,
            missing=r"\*|m|-?[\d.,]+s",  # An s marks a value as suspect.
            # The two versions name their columns alike, but not their stations.
            unit_of_station=lambda station: "C" if station[:1].isalpha() else "F",
            rival_reports=True,
        ),
        Layout(
            "NSRDB",
            {"year": "year", "month": "month", "day": "day", "clock": "hour", "minute": "minute"}
            | {"value": "temperature"},
            {"sun": "ghi"},
            missing="-9999",
            typical_year="if years are mixed",
        ),
        Layout(
            "Open-Meteo",
            {"stamp": "time", "value": "temperature2m"},
            {"sun": "shortwaveradiation", "node": "locationid"},
            missing="nan",
            next_table="time|location_id",
            sun_is_past_mean=True,
        ),
        Layout(
            "NOAA ISD",
            {"stamp": "date", "node": "station", "value": "tmp", "mark": "reporttype"},
            zone="UTC",
            # The code after the comma is 2, 3, 6 or 7 for a value that is suspect or wrong.
            number=r"([-+]?(?!9999)\d{1,4}),[^2367]",
            unit="C",
            scale=0.1,
            rival_reports=True,
        ),
        Layout("Environment Canada", {"stamp": "datetime", "node": "climateid", "value": "temp"}),
        Layout("ERA5", {"stamp": "validtime", "value": "t2m", "mark": "latitude"}, zone="UTC"),
        Layout(
            "PVGIS",
            {"stamp": "time", "value": "t2m", "mark": "g|gb|hsun"},
            {"sun": "g"},
            zone="UTC",
            unit="C",
            typical_year="if years are mixed",
        ),
        Layout(
            "DWD",
            {"stamp": "messdatum", "node": "stationsid", "value": "tttu|tt10"},
            zone="UTC",
            missing=r"-999([.,]0*)?",
            unit="C",
        ),
        _HOME_ASSISTANT,
        *_plain("temp(erature)?", sun=_SUN, node="station"),
    ),
    value=f"{_TEMPERATURE}|value[cf]?",
    foreign=f"{_PRICE}|{_SUN}|signal|.*(flag|point|humid|dew|wet|wind|press|precip|indoor|apparent|cloud).*",
    expected="the columns time and temperature_c, a weather service's file, or a typical year",
)

SIGNALS = Kind(
    "signal",
    (Layout("", {"seconds": "seconds?|secs?|s|t|elapsed(s|seconds)?"}), *_plain("signal")),
    value=".*signal.*|reg[ad].*|regulation|value",
    foreign=f"{_PRICE}|{_TEMPERATURE}",
    expected="the columns seconds and signal, or times of day with a column for each day",
)

_LOAD = "(actual|system|total|native)*(load|demand)(actual)?([kmg]w)?"
_LOAD_FORECAST = "(dayahead|total|load|demand)*forecast(load|demand)?([kmg]w)?"

LOADS = Kind(
    "load",
    (
        Layout(
            "EIA-930",
            {"stamp": "utctimeatendofhour", "node": "balancingauthority", "value": "=demandmw"},
            {"forecast": "demandforecast"},
            zone="UTC",
            date_order="mdy",
            stamps_end=True,
            thousands=",",
        ),
        # As Ruggles and others republish it.
        Layout(
            "EIA-930",
            {"stamp": "datetime", "value": "=demandmw"},
            {"forecast": "forecastdemand"},
            zone="UTC",
            stamps_end=True,
            caveat="as in EIA-930, each time is read as the end of its hour, in UTC. If it is "
            "not, name the columns time and load_mw.",
        ),
        Layout(
            "ERCOT",
            {"stamp": "hourend(ing)?", "mark": "coast"},
            zone="America/Chicago",
            date_order="mdy",
            stamps_end=True,
        ),
        replace(_IESO, columns={**_IESO.columns, "mark": "ontariodemand"}),
        replace(_AEMO, columns={**_AEMO.columns, "value": "totaldemand"}),
        *_plain("load", node=f"{_NODE}|respondent", forecast=_LOAD_FORECAST),
    ),
    value=f"{_LOAD}|[kmg]w|value|ercot|ontariodemand",
    foreign=f"{_PRICE}|{_TEMPERATURE}|{_SUN}|signal",
    expected="the columns time and load_mw, or a file as EIA or ERCOT publishes it",
    large=True,
)

THERMOSTATS = (
    Layout(
        "ecobee",
        {"stamp": "date", "clock": "time", "cooling": "coolstage1sec|compcool1"}
        | {"indoor": "currenttemp[cf]|zoneavetemp", "outdoor": "outdoortemp[cf]?"},
        {"heating": "heatstage1sec|compheat1", "auxiliary": "auxheat1(sec)?"},
        date_order="mdy",
        row_s=300,
    ),
    # Unlike ecobee's, its first stages leave out the seconds of the second.
    Layout(
        "beestat",
        {"stamp": "timestamp", "compressor": "compressor1", "mode": "compressormode"}
        | {"indoor": "indoortemperature[cf]?", "outdoor": "outdoortemperature[cf]?"},
        {"compressor 2": "compressor2", "auxiliary": "auxiliaryheat1"}
        | {"auxiliary 2": "auxiliaryheat2"},
        date_order="mdy",
        row_s=300,
    ),
    Layout(
        "Nest",
        {"stamp": "intervalstart", "indoor": "indoortemp", "outdoor": "outdoortemp"}
        | {"cooling": "coolingtime"},
        {"heating": "heatingtime", "auxiliary": "auxheattime", "place": "timezone"}
        | {"auxiliary 2": "emergencyheattime"},
        unit="C",
        row_s=900,
    ),
)
"""Their patterns are for a whole heading, with its unit. A role's second column adds to it."""
