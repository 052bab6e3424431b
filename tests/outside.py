"""Stand-ins for the outside world on loopback: the data services, a webhook and a mailbox.

The replies have the shapes that the services document, and their known ways of failing.
"""

import json
import threading
import time
from collections import Counter, deque
from datetime import UTC, date, datetime, timedelta
from email import message_from_bytes, policy
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from math import cos, pi, sin
from urllib.parse import parse_qs, parse_qsl, urlsplit
from zoneinfo import ZoneInfo

from aiosmtpd.controller import Controller

from aggregator.inputs.tables.zones import day_span
from aggregator.mqtt.processes import free_port

TEXAS, EUROPE = ZoneInfo("America/Chicago"), ZoneInfo("CET")
TOKEN, PASSWORD, KEY = "t0ken-3f9a-77c1-entsoe", "pa55 word&more=1", "subscr1ption-key-42"
BELGIUM, GERMANY = "10YBE----------2", "10Y1001A1001A82H"
FEEDS = {
    "open-meteo": f'latitude = 29.76\nlongitude = -95.37\napi_key = "{KEY}"\nbase_url = "URL"',
    "nws": 'latitude = 29.760412\nlongitude = -95.37\ncontact = "op@example.org"\nbase_url = "URL"',
    "eia": f'respondent = "ERCO"\napi_key = "{KEY}"\nbase_url = "URL"',
    "entsoe": f'area = "{BELGIUM}"\ntoken = "{TOKEN}"\nbase_url = "URL/api"',
    "ercot": f'node = "LZ_HOUSTON"\nusername = "op@example.org"\npassword = "{PASSWORD}"\n'
    f'subscription_key = "{KEY}"\nbase_url = "URL/reports"\nlogin_url = "URL/login"',
}


def outdoor_c(time_s):
    """Hot, and no two days alike."""
    daily = 5 * cos(2 * pi * (time_s / 86_400 - 21 / 24))
    return round(30 + daily + 2 * sin(time_s / 300_000))


def solar_w_m2(time_s):
    """About that of a clear day in Houston as November begins."""
    return round(max(760 * cos(2 * pi * (time_s / 86_400 - 18.2 / 24)) - 150, 0))


def price(time_s):
    """It differs between the two hours that the clocks show twice."""
    hour = int(time_s // 3600)
    return 25.0 + hour % 7 + 120 * (20 <= hour % 24 < 23)


def realtime_price(time_s):
    return price(time_s) + time_s % 3600 // 900


def load_mw(time_s):
    """Of the hour that begins then. It is highest from 16:00 in Texas's summer."""
    daily = 0.2 * cos(2 * pi * (time_s / 86_400 - 21.3 / 24))
    return round(60_000 * (1 + daily) * (1 + 0.03 * sin((time_s - 18_000) // 86_400 * 2.4)))


def iso(time_s):
    return datetime.fromtimestamp(time_s, UTC).isoformat()


class Web:
    """`faults` gives a service's present fault by name, or a whole (status, body, headers)."""

    def __init__(self, clock):
        self.clock, self.faults, self.files = clock, {}, {}
        self.calls, self.asked, self.posted = Counter(), deque(maxlen=50), []
        self.tokens, self.page_rows, self.grid = {}, 1000, "HGX/65,97"
        self.stations = {"KHOU": None}
        """The Weather Service's, nearest first, each with any fault of its own."""
        web = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                web._handle(self)

            do_POST = do_GET

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._server.handle_error = lambda *_: None
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()

    def feed(self, source, more=""):
        keys = FEEDS.get(source, "") + "\n" + more
        return f'[[feeds]]\nsource = "{source}"\n{keys.replace("URL", self.url)}\n'

    def _handle(self, request):
        _, _, path, query, _ = urlsplit(request.path)
        sent = request.rfile.read(int(request.headers.get("Content-Length", 0)))
        request.headers.query = query
        first, query = path.split("/")[1], dict(parse_qsl(query))
        services = {
            "v1": "open-meteo",
            "v2": "eia",
            "api": "entsoe",
            "reports": "ercot",
            "login": "login",
        }
        service = services.get(
            first, "nws" if first in ("points", "gridpoints", "stations") else first
        )
        self.calls[service] += 1
        self.asked.append((path, query, request.headers))
        fault = self.faults.get(service)
        if fault == "dropped":
            return
        if fault == "dripping":
            for byte in b"HTTP/1.1 200 OK\r\nX-Slow: " + b"z" * 60:
                request.wfile.write(bytes([byte]))
                time.sleep(0.05)
            return
        answer = getattr(self, "_" + service.replace("-", "_"))
        reply = (
            fault if isinstance(fault, tuple) else answer(path, query, request.headers, sent, fault)
        )
        status, body, headers = (*reply, {})[:3]
        body = (
            body
            if isinstance(body, bytes)
            else (body if isinstance(body, str) else json.dumps(body)).encode()
        )
        request.send_response(status)
        for name, value in ({"Content-Length": len(body)} | headers).items():
            request.send_header(name, value)
        request.end_headers()
        request.wfile.write(body[: len(body) // 2] if fault == "cut short" else body)

    def _files(self, path, *_):
        return (200, self.files[path]) if path in self.files else (404, "")

    def _hook(self, path, query, headers, sent, fault):
        self.posted.append(json.loads(sent))
        return 204, ""

    def _eia(self, path, query, headers, sent, fault):
        if query.get("api_key") != KEY:
            return 403, {"error": {"code": "API_KEY_INVALID"}}
        kinds = parse_qs(headers.query)["facets[type][]"]
        start = datetime.strptime(query["start"], "%Y-%m-%dT%H").replace(tzinfo=UTC)
        now_s = self.clock.now_s() - 86_400 * (fault == "stale")
        rows = [
            {
                "period": f"{datetime.fromtimestamp(end_s, UTC):%Y-%m-%dT%H}",
                "respondent": "PJM" if fault == "another area" else query["facets[respondent][]"],
                "type": kind,
                "value": None
                if fault == "nulls"
                else str(load_mw(end_s - 3600) + 500 * (kind == "DF")),
                "value-units": "megawatthours",
            }
            for end_s in range(int(start.timestamp()), int(now_s) + 12 * 3600, 3600)
            for kind in kinds
            if kind == "DF" or end_s <= now_s - 1800
        ]
        page = rows[int(query["offset"]) :][: min(int(query["length"]), 5000)]
        return 200, {"response": {"total": str(len(rows)), "data": page}}

    def _open_meteo(self, path, query, headers, sent, fault):
        if (
            query.get("apikey") != KEY
            or query.get("timeformat") != "unixtime"
            or "timezone" in query
        ):
            return 400, {"error": True, "reason": f"The API key {query.get('apikey')} is not valid"}
        now_s = int(self.clock.now_s()) - 5 * 86_400 * (fault == "stale")
        reading = {
            "fahrenheit": lambda t: 32 + 1.8 * outdoor_c(t),
            "too hot": lambda t: outdoor_c(t) + 20,
            "zeros": lambda t: 0.0,
            "nulls": lambda t: None,
        }.get(fault, outdoor_c)
        units = {"time": "unixtime", "temperature_2m": "°C", "shortwave_radiation": "W/m²"}
        if "current" in query:
            at_s = now_s // 900 * 900
            current = {
                "time": at_s,
                "interval": 900,
                "temperature_2m": reading(at_s),
                "shortwave_radiation": solar_w_m2(at_s),
            }
            return 200, {"current_units": units, "current": current}
        first_s = (now_s // 86_400 - int(query["past_days"])) * 86_400
        times = range(first_s, (now_s // 86_400 + int(query["forecast_days"])) * 86_400, 3600)
        temperatures = [reading(at_s) for at_s in times]
        temperatures[70] = -20.0 if fault == "spike" else None
        sun = [solar_w_m2(at_s - 1800) for at_s in times]
        hourly = {"time": list(times), "temperature_2m": temperatures, "shortwave_radiation": sun}
        return 200, {"utc_offset_seconds": 0, "hourly_units": units, "hourly": hourly}

    def _nws(self, path, query, headers, sent, fault):
        now_s, site = self.clock.now_s(), "https://api.weather.invalid"
        if "@" not in headers.get("User-Agent", ""):
            return 403, "<html>Access denied</html>"
        if path.startswith("/points/"):
            if any(len(part.partition(".")[2]) > 4 for part in path.split(",")):
                return 404, {"detail": "too precise"}
            grid = f"{site}/gridpoints/{self.grid}"
            return 200, {
                "properties": {"forecastGridData": grid, "observationStations": f"{grid}/stations"}
            }
        if path == f"/gridpoints/{self.grid}/stations":
            features = [{"properties": {"stationIdentifier": name}} for name in self.stations]
            return 200, {"features": features}
        if path in (f"/stations/{name}/observations" for name in self.stations):
            fault = self.stations[path.split("/")[2]] or fault
            if fault == "gone" or query.keys() - {"start"}:
                return 404, {"detail": "no such station"}
            last_s = (now_s - 1200 - 6 * 3600 * (fault == "stale")) // 3600 * 3600
            rows = [
                (last_s + 600, 59, "X"),
                (last_s + 300, None, "Z"),
                (last_s, outdoor_c(last_s) + 1, "V"),
            ]
            features = [
                {
                    "properties": {
                        "timestamp": iso(at_s),
                        "temperature": {
                            "unitCode": "wmoUnit:degC",
                            "value": value,
                            "qualityControl": check,
                        },
                    }
                }
                for at_s, value, check in rows
            ]
            return 200, {"features": features * (fault != "empty")}
        if path != f"/gridpoints/{self.grid}" or query:
            return 404, {"detail": "no such grid"}
        made_s, runs = int(now_s // 3600 - 2 - 72 * (fault == "stale")) * 3600, []
        for at_s in range(made_s, made_s + 7 * 86_400, 3600):
            if runs and runs[-1][1] == outdoor_c(at_s):
                runs[-1][2] += 1
            else:
                runs.append([at_s, outdoor_c(at_s), 1])
        values = [
            {"validTime": f"{iso(at_s)}/PT{hours}H", "value": value} for at_s, value, hours in runs
        ]
        cover = [
            {"validTime": f"{iso(made_s)}/P1DT2H", "value": 0},
            {
                "validTime": f"{iso(made_s + 26 * 3600)}/P5D",
                "value": 100 * (fault == "clouding over"),
            },
        ]
        grid = {
            "updateTime": iso(made_s),
            "temperature": {"uom": "wmoUnit:degC", "values": values * (fault != "empty")},
            "skyCover": {"uom": "wmoUnit:percent", "values": cover},
        }
        return 200, {"properties": grid}, {"Cache-Control": "public, max-age=5400, s-maxage=60"}

    def _published_until_s(self, zone, hour, fault):
        local = datetime.fromtimestamp(self.clock.now_s(), zone)
        published = local.hour + local.minute / 60 >= hour and fault != "late"
        return day_span(local.date(), 1 + published, zone)[1]

    def _entsoe(self, path, query, headers, sent, fault):
        def acknowledgement(text):
            return (
                '<Acknowledgement_MarketDocument xmlns="urn:iec62325.351:tc57wg16:451-1:'
                f'acknowledgementdocument:7:0"><Reason><code>999</code><text>{text}</text></Reason>'
                "</Acknowledgement_MarketDocument>"
            )

        if query["securityToken"] != TOKEN:
            return 401, acknowledgement(f"Unknown token {query['securityToken']}")
        start_s, end_s = (
            datetime.strptime(query[key] + "Z", "%Y%m%d%H%M%z").timestamp()
            for key in ("periodStart", "periodEnd")
        )
        until_s, day, series = (
            self._published_until_s(EUROPE, 12.9, "late" if fault == "zeros" else fault),
            datetime.fromtimestamp(start_s, EUROPE).date(),
            [],
        )
        while (span := day_span(day, 1, EUROPE))[0] < (
            end_s if fault == "zeros" else min(end_s, until_s)
        ):
            values = [price(at_s) * (at_s < until_s) for at_s in range(*span, 900)]
            area = GERMANY if fault == "another area" else query["in_Domain"]
            series += [entsoe_series(area, span, values)] * (40 if fault == "many" else 1)
            day += timedelta(1)
        if not (series := series[int(query["offset"]) :][:100]) or fault == "empty":
            return 200, acknowledgement("No matching data found for Data item Day-ahead Prices")
        return 200, entsoe_document(series)

    def _login(self, path, query, headers, sent, fault):
        form = dict(parse_qsl(sent.decode()))
        if (form["password"], form["grant_type"]) != (PASSWORD, "password") or form[
            "client_id"
        ] not in form["scope"]:
            return 400, {
                "error": "access_denied",
                "error_description": f"{form['password']} is wrong",
            }
        self.tokens = {(token := f"id-token-{self.calls['login']:08}"): self.clock.now_s()}
        return 200, {"id_token": token, "expires_in": "3600"}

    def _ercot(self, path, query, headers, sent, fault):
        now_s = self.clock.now_s()
        issued_s = self.tokens.get(headers.get("Authorization", "").removeprefix("Bearer "), 0)
        if now_s - issued_s > 3600 or headers.get("Ocp-Apim-Subscription-Key") != KEY:
            return 401, {"statusCode": 401, "message": "Access denied"}
        first, last = (date.fromisoformat(query[f"deliveryDate{edge}"]) for edge in ("From", "To"))
        start_s, end_s = day_span(first, (last - first).days + 1, TEXAS)
        node, rows = "HB_WEST" if fault == "another node" else query["settlementPoint"], []
        if day_ahead := path.endswith("np4-190-cd/dam_stlmnt_pnt_prices"):
            names = [
                "deliveryDate",
                "hourEnding",
                "settlementPoint",
                "settlementPointPrice",
                "DSTFlag",
            ]
            until_s = self._published_until_s(TEXAS, 13.4, "late" if fault == "zeros" else fault)
            times = range(start_s, end_s if fault == "zeros" else min(end_s, until_s), 3600)
        else:
            names = [
                "deliveryDate",
                "deliveryHour",
                "deliveryInterval",
                "settlementPoint",
                "settlementPointType",
                " settlementPointPrice ",
                "DSTFlag",
            ]
            times = range(
                start_s, int(min(end_s, now_s - 960 - 4 * 3600 * (fault == "stale"))), 900
            )
        for at_s in times:
            local = datetime.fromtimestamp(at_s, TEXAS)
            day, hour, repeated = str(local.date()), local.hour + 1, bool(local.fold)
            if day_ahead:
                rows.append([day, f"{hour:02}:00", node, price(at_s) * (at_s < until_s), repeated])
            else:
                for kind, more in ("LZ", 0), ("LZEW", 3):
                    rows.append(
                        [
                            day,
                            hour,
                            local.minute // 15 + 1,
                            node,
                            kind,
                            realtime_price(at_s) + more,
                            repeated,
                        ]
                    )
        size, rows = min(int(query["size"]), self.page_rows), rows[::-1] * (fault != "empty")
        meta = {"totalRecords": len(rows), "totalPages": -(-len(rows) // size)}
        page = rows[(int(query["page"]) - 1) * size :][:size]
        return 200, {"_meta": meta, "fields": [{"name": name} for name in names], "data": page}


def entsoe_series(area, span, values):
    """Curve type A03, which leaves out a price that repeats."""
    points = "".join(
        f"<Point><position>{at + 1}</position><price.amount>{value}</price.amount></Point>"
        for at, value in enumerate(values)
        if not at or value != values[at - 1]
    )
    start, end = (iso(at_s)[:16] + "Z" for at_s in span)
    return (
        f"<TimeSeries><in_Domain.mRID>{area}</in_Domain.mRID><currency_Unit.name>EUR</currency_Unit.name>"
        "<price_Measure_Unit.name>MWH</price_Measure_Unit.name><curveType>A03</curveType>"
        f"<Period><timeInterval><start>{start}</start><end>{end}</end></timeInterval>"
        f"<resolution>PT15M</resolution>{points}</Period></TimeSeries>"
    )


def entsoe_document(series):
    return (
        '<?xml version="1.0" encoding="utf-8"?><Publication_MarketDocument xmlns="urn:iec62325.351:'
        f'tc57wg16:451-3:publicationdocument:7:3">{"".join(series)}</Publication_MarketDocument>'
    )


class Mailbox:
    """A real SMTP server."""

    def __init__(self, **options):
        self.letters, self.port = [], free_port()
        self.unknown = set()
        """Addresses that it refuses."""
        self._server = Controller(self, hostname="127.0.0.1", port=self.port, **options)
        self._server.start()

    def close(self):
        self._server.stop()

    def config(self, more='security = "none"'):
        return (
            '[alerts.email]\nto = ["op@example.org"]\nsender = "fleet@example.org"\n'
            f'host = "127.0.0.1"\nport = {self.port}\n{more}\n'
        )

    async def handle_RCPT(self, server, session, envelope, address, options):
        if address in self.unknown:
            return "550 No such user"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        self.letters.append(message_from_bytes(envelope.content, policy=policy.default))
        return "250 OK"
