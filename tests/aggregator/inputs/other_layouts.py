"""Small files in the layouts of publishers and exports, with invented values."""

import io
import json
from datetime import date, datetime, timedelta
from decimal import Decimal

import polars as pl

CASES = []
DAY = range(24)


def add(kind, name, content, read_as, flags, expect, **more):
    if not isinstance(content, bytes):
        content = (content if isinstance(content, str) else json.dumps(content)).encode()
    CASES.append(
        {
            "kind": kind,
            "name": name,
            "content": content,
            "as": read_as,
            "flags": flags,
            "expect": expect,
            **more,
        }
    )


def table(head, rows):
    return "\r\n".join([head, *rows, ""])


def at(start, minutes):
    return datetime.fromisoformat(start) + timedelta(minutes=minutes)


def parquet(frame):
    frame.write_parquet(buffer := io.BytesIO())
    return buffer.getvalue()


add(
    "units",
    "cents in a title",
    table(
        "Hourly supply prices\r\nAll prices in cents per kWh\r\n\r\nDate,Hour Ending,Price",
        [f"07/15/2024,{h + 1},{4 + h / 10:.1f}" for h in DAY],
    ),
    "prices",
    ["--timezone", "America/Chicago"],
    {"2024-07-15T00:00-05:00": 40, "2024-07-15T23:00-05:00": 63},
)
add(
    "units",
    "Fahrenheit in a parent's metadata",
    {
        "station": "Example",
        "series": {
            "meta": {"units": "degF"},
            "readings": [
                {"time": f"2024-01-15T{h:02}:00-06:00", "temperature": 32 + 9 * (h // 5)}
                for h in DAY
            ],
        },
    },
    "weather",
    [],
    {"2024-01-15T00:00-06:00": 0, "2024-01-15T15:00-06:00": 15},
)
add(
    "units",
    "a unit beside each price",
    {
        "object": "list",
        "data": [
            {
                "start_timestamp": 1720994400000 + h * 3600000,
                "marketprice": 8 + h / 4,
                "end_timestamp": 1720998000000 + h * 3600000,
                "unit": "ct/kWh",
            }
            for h in DAY
        ],
    },
    "prices",
    ["--time-column", "start_timestamp", "--value-column", "marketprice"],
    {"2024-07-15T00:00+02:00": 80, "2024-07-15T04:00+02:00": 90},
)

add(
    "hours",
    "a repeated-hour flag, newest row first",
    table(
        "Date,Hour Ending,Repeated Hour,Price",
        [
            f"11/02/2025,{h:02}:00,{'Y' if i == 2 else 'N'},{50 + i}"
            for i, h in enumerate([1, 2, *range(2, 25)])
        ][::-1],
    ),
    "prices",
    ["--timezone", "America/New_York"],
    {"2025-11-02T01:00-04:00": 51, "2025-11-02T01:00-05:00": 52, "2025-11-02T23:00-05:00": 74},
    advice="--date-order mdy",
)
add(
    "hours",
    "hours numbered to 23 in spring",
    table("Data;Ora;PUN", [f"20240331;{h + 1};{90 + h},50" for h in range(23)]),
    "prices",
    ["--time-column", "Data+Ora", "--value-column", "PUN", "--timezone", "Europe/Rome"],
    {
        "2024-03-31T01:00+01:00": 91.5,
        "2024-03-31T03:00+02:00": 92.5,
        "2024-03-31T23:00+02:00": 112.5,
    },
)
add(
    "hours",
    "ranges with the date in the title alone",
    table(
        "Day-ahead prices for delivery on 15 July 2024\r\n\r\nHour,Price (EUR/MWh)",
        [f"{h:02}:00 - {h + 1:02}:00,{70 + h}" for h in DAY],
    ),
    "prices",
    ["--timezone", "Europe/Amsterdam"],
    {"2024-07-15T00:00+02:00": 70, "2024-07-15T23:00+02:00": 93},
)

add(
    "sentinels",
    "999.9 in Fahrenheit",
    table(
        "Date,Time,Temperature (F)",
        [f"2024-07-15,{h:02}:00,{999.9 if h == 6 else 68 + 0.9 * h:.1f}" for h in range(16)],
    ),
    "weather",
    ["--timezone", "America/Denver"],
    {"2024-07-15T05:00-06:00": 22.5, "2024-07-15T07:00-06:00": 23.5},
)
add(
    "sentinels",
    "99999 in two hours of load",
    table(
        "time,load_mw",
        [f"2024-07-15T{h:02}:00Z,{99999 if h in (8, 9) else 4000 + 25 * h}" for h in DAY],
    ),
    "load",
    [],
    {"2024-07-15T07:00+00:00": 4175, "2024-07-15T10:00+00:00": 4250},
)
add(
    "sentinels",
    "-999 in a signal",
    table(
        "timestamp;signal",
        [f"2024-07-15T00:00:{2 * i:02}-04:00;{-999 if i == 5 else i / 50:.2f}" for i in range(30)],
    ),
    "signal",
    [],
    {"2024-07-15T00:00:08-04:00": 0.08, "2024-07-15T00:00:12-04:00": 0.12},
)

add(
    "json",
    "a reply of ERCOT's API",
    {
        "_meta": {"totalRecords": 48, "pageSize": 1000, "totalPages": 1, "currentPage": 1},
        "report": {"reportName": "dam_stlmnt_pnt_prices", "reportEMIL": "NP4-190-CD"},
        "fields": [
            {"name": name, "dataType": kind}
            for name, kind in [
                ("deliveryDate", "DATE"),
                ("hourEnding", "VARCHAR"),
                ("settlementPoint", "VARCHAR"),
                ("settlementPointPrice", "DOUBLE"),
                ("DSTFlag", "BOOLEAN"),
            ]
        ],
        "data": [
            ["2024-07-15", f"{h + 1:02}:00", node, base + h, False]
            for h in DAY
            for node, base in [("HB_NORTH", 20.5), ("HB_WEST", 60.5)]
        ],
    },
    "prices",
    ["--node", "HB_WEST"],
    {"2024-07-15T00:00-05:00": 60.5, "2024-07-15T23:00-05:00": 83.5},
)
add(
    "json",
    "a reply of EIA's API v2",
    {
        "response": {
            "total": "48",
            "dateFormat": 'YYYY-MM-DD"T"HH24',
            "frequency": "hourly",
            "data": [
                {
                    "period": f"2024-07-15T{h:02}",
                    "respondent": "ERCO",
                    "respondent-name": "Electric Reliability Council of Texas, Inc.",
                    "type": code,
                    "type-name": name,
                    "value": str(base + 100 * h),
                    "value-units": "megawatthours",
                }
                for h in reversed(DAY)
                for code, name, base in [
                    ("D", "Demand", 60000),
                    ("DF", "Day-ahead demand forecast", 61050),
                ]
            ],
        },
        "request": {"command": "/v2/electricity/rto/region-data/data/"},
        "apiVersion": "2.1.8",
    },
    "load",
    [],
    {"2024-07-15T00:00+00:00": 60100, "2024-07-15T22:00+00:00": 62300},
)
add(
    "json",
    "a list for each day of each area, with ISO intervals",
    {
        "unit": "EUR/MWh",
        "areas": {
            area: {
                key: [
                    {
                        "interval": f"2024-07-{day}T{h:02}:00:00+02:00/PT1H",
                        "price": base + 30 * (day - 15) + h,
                    }
                    for h in DAY
                ]
                for key, day in [("today", 15), ("tomorrow", 16)]
            }
            for area, base in [("SE3", 20), ("SE4", 100)]
        },
    },
    "prices",
    ["--node", "SE4"],
    {"2024-07-15T00:00+02:00": 100, "2024-07-16T05:00+02:00": 135},
)

add(
    "encodings",
    "Russian in Windows-1251",
    table(
        "Дата и время;Цена, руб./МВт·ч;Объём покупки",
        [f"15.07.2024 {h:02}:00;{1500 + h},25;{900 + h}" for h in DAY],
    ).encode("cp1251"),
    "prices",
    [
        "--time-column",
        "Дата и время",
        "--value-column",
        "Цена, руб./МВт·ч",
        "--timezone",
        "Europe/Moscow",
    ],
    {"2024-07-15T00:00+03:00": 1500.25, "2024-07-15T23:00+03:00": 1523.25},
)
add(
    "encodings",
    "Korean in code page 949",
    table(
        "지점,지점명,일시,기온(°C),습도(%)",
        [f"108,서울,2024-07-15 {h:02}:00,{30 - abs(h - 15) / 2},70" for h in DAY],
    ).encode("cp949"),
    "weather",
    ["--time-column", "일시", "--value-column", "기온(°C)", "--timezone", "Asia/Seoul"],
    {"2024-07-15T00:00+09:00": 22.5, "2024-07-15T15:00+09:00": 30},
)
add(
    "encodings",
    "Polish in Windows-1250",
    table(
        "Początek okresu;Cena energii [zł/MWh];Ilość",
        [f"2024-07-15 {h:02}:00;{400 + h},75;{2000 + h}" for h in DAY],
    ).encode("cp1250"),
    "prices",
    [
        "--time-column",
        "Początek okresu",
        "--value-column",
        "Cena energii [zł/MWh]",
        "--timezone",
        "Europe/Warsaw",
    ],
    {"2024-07-15T00:00+02:00": 400.75, "2024-07-15T23:00+02:00": 423.75},
)

add(
    "parquet",
    "zoned nanoseconds and categories over the repeated hour",
    parquet(
        pl.DataFrame(
            [
                {"time": at("2024-11-03T05:00Z", 60 * h), "node": node, "price": base + h}
                for h in range(25)
                for node, base in [("NORTH", 20.5), ("SOUTH", 60.5)]
            ]
        ).with_columns(
            pl.col("time").dt.convert_time_zone("America/Chicago").dt.cast_time_unit("ns"),
            pl.col("node").cast(pl.Categorical),
            pl.col("price").cast(pl.Float32),
        )
    ),
    "prices",
    ["--node", "SOUTH"],
    {"2024-11-03T01:00-05:00": 61.5, "2024-11-03T01:00-06:00": 62.5},
)
add(
    "parquet",
    "dates, small integers and decimals",
    parquet(
        pl.DataFrame(
            [(date(2024, 7, 15), h + 1, Decimal(f"{30 + h}.25")) for h in DAY],
            orient="row",
            schema={"date": pl.Date, "hour_ending": pl.Int8, "price": pl.Decimal(8, 2)},
        )
    ),
    "prices",
    ["--timezone", "America/New_York"],
    {"2024-07-15T00:00-04:00": 30.25, "2024-07-15T23:00-04:00": 53.25},
)
add(
    "parquet",
    "local milliseconds with a null",
    parquet(
        pl.DataFrame(
            [(datetime(2024, 7, 15, h), None if h == 3 else 95 - abs(h - 15)) for h in DAY],
            orient="row",
            schema={"timestamp": pl.Datetime("ms"), "temperature_f": pl.Int16},
        )
    ),
    "weather",
    ["--timezone", "America/Phoenix"],
    {"2024-07-15T06:00-07:00": 30, "2024-07-15T15:00-07:00": 35},
)

add(
    "thermostats",
    "Nest in winter, as plain JSON lines",
    "\n".join(
        json.dumps(
            {
                "interval_start": f"{at('2024-01-15T06:00', 15 * i):%FT%TZ}",
                "interval_end": f"{at('2024-01-15T06:15', 15 * i):%FT%TZ}",
                "cooling_time": 0,
                "heating_time": [0, 450, 900, 0][i % 4],
                "fan_time": 900,
                "heating_target": 20.5,
                "indoor_temp": [20, 19.5, 20, 20.5][i % 4],
                "indoor_humidity": 35,
                "outdoor_temp": -2.0,
                "time_zone": "America/Chicago",
            }
        )
        for i in range(96)
    ),
    "trace",
    [],
    {
        "2024-01-15T00:15-06:00": [19.5, -0.5],
        "2024-01-15T00:30-06:00": [20, -1],
        "2024-01-15T00:45-06:00": [20.5, 0],
    },
)
add(
    "thermostats",
    "beestat in Celsius, with setpoints and a sensor",
    table(
        'Timestamp,"Compressor 1","Compressor 2","Compressor Mode","Auxiliary Heat 1",'
        '"Auxiliary Heat 2",Fan,Accessory,"Accessory Type","System Mode","Indoor Temperature",'
        '"Indoor Humidity","Outdoor Temperature","Outdoor Humidity",Event,"Comfort Profile",'
        '"Setpoint Cool","Setpoint Heat","Bedroom - Temperature","Bedroom - Occupancy"',
        [
            f'"{at("2024-07-15", 5 * i)}",{run},0,{"cool" if run else "off"},0,0,{run},0,off,cool,'
            f"{room},45,31.0,60,,Home,24.0,19.0,22.0,1"
            for i, (run, room) in enumerate([(0, 24.2), (150, 24.5), (300, 24.3), (0, 23.9)] * 72)
        ],
    ),
    "trace",
    ["--unit", "C", "--timezone", "America/Toronto"],
    {
        "2024-07-15T00:05-04:00": [24.5, 0.5],
        "2024-07-15T00:10-04:00": [24.3, 1],
        "2024-07-15T00:15-04:00": [23.9, 0],
    },
)
add(
    "thermostats",
    "ecobee's report, with trailing commas",
    table(
        "#,Thermostat,identifier,000000000000\r\n#,Thermostat,name,Hall\r\n#,Start,date,2024-07-15\r\n"
        "#,End,date,2024-07-15\r\n\r\nDate,Time,System Setting,System Mode,Calendar Event,"
        "Program Mode,Cool Set Temp (F),Heat Set Temp (F),Current Temp (F),Current Humidity (%RH),"
        "Outdoor Temp (F),Wind Speed (km/h),Cool Stage 1 (sec),Heat Stage 1 (sec),Fan (sec),"
        "DM Offset,Thermostat Temperature (F),Thermostat Humidity (%RH),Thermostat Motion",
        [
            f"{at('2024-07-15', 5 * i):%F,%T},cool,"
            f"compressorCool{'Stage1On' if run else 'Off'},,Home,"
            f"76,66,{room},48,91.4,0,{run},0,{run},,{room},48,0,"
            for i, (run, room) in enumerate([(0, 76.1), (225, 77), (300, 76.1), (0, 75.2)] * 72)
        ],
    ),
    "trace",
    ["--timezone", "America/Chicago"],
    {
        "2024-07-15T00:05-05:00": [25, 0.75],
        "2024-07-15T00:10-05:00": [24.5, 1],
        "2024-07-15T00:15-05:00": [24, 0],
    },
)
