"""A utility on loopback: openleadr's real VTN for 2.0b, and a stand-in for 3.1."""

import asyncio
import json
import threading
import warnings
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import jsonschema
import yaml

from aggregator.mqtt.processes import free_port

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    from openleadr import OpenADRServer, objects, utils


def moment(time_s):
    return datetime.fromtimestamp(time_s, UTC)


class Vtn:
    """It wants a client certificate, and knows the VEN by that. The fleet's own files serve."""

    def __init__(self, fleet, clock, monkeypatch, vtn_id="utility"):
        class OnTheClock(datetime):
            now = staticmethod(lambda zone: moment(clock.now_s()))

        real = utils.determine_event_status

        def status(period):
            with monkeypatch.context() as patch:
                patch.setattr(utils, "datetime", OnTheClock)
                return real(period)

        monkeypatch.setattr(utils, "determine_event_status", status)
        self.fleet, self.port, self.vtn_id = fleet, free_port(), vtn_id
        self.answers, self.readings, self.registrations = [], [], 0
        authority, certificate, key = fleet.tls_files
        self.settings = {
            "version": "2.0b",
            "url": f"https://127.0.0.1:{self.port}/OpenADR2/Simple/2.0b",
            "ven_name": "flock <&>",
            **{"authority": str(authority), "certificate": str(certificate), "key": str(key)},
        }
        self._loop, self.server = asyncio.new_event_loop(), None
        threading.Thread(target=self._loop.run_forever, daemon=True).start()

    def start(self, events=()):
        """It knows no VEN, and no events but these."""
        self._vens = {}

        async def begin():
            authority, certificate, key = map(str, self.fleet.broker_tls_files)
            server = OpenADRServer(
                self.vtn_id,
                http_port=self.port,
                **{"http_cert": certificate, "http_key": key, "http_ca_file": authority},
                requested_poll_freq=timedelta(seconds=5),
                ven_lookup=lambda ven_id: self._vens.get(ven_id),
                verify_message_signatures=False,
            )
            server.add_handler("on_create_party_registration", self._register)
            server.add_handler("on_register_report", self._ask_for_readings)
            service = server.services["event_service"]
            service.events["ven"], answered = list(events), service.handlers["oadrCreatedEvent"]

            def note(payload):
                keys = "event_id", "modification_number", "opt_type", "response_code"
                self.answers += [tuple(map(each.get, keys)) for each in payload["event_responses"]]
                return answered(payload)

            service.handlers["oadrCreatedEvent"] = note
            await server.run()
            return server

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self.server = asyncio.run_coroutine_threadsafe(begin(), self._loop).result()
        return self

    def stop(self):
        if server := self.server:
            self.server = None
            asyncio.run_coroutine_threadsafe(server.stop(), self._loop).result()

    @property
    def events(self):
        return self.server.events["ven"]

    def call(self, name, start_s, *steps, signal=("SIMPLE", "level"), unit=None, number=0, **more):
        """Each step is seconds and a value. It replaces an event of that name."""
        intervals, at_s = [], start_s
        for seconds, value in steps:
            intervals.append(objects.Interval(moment(at_s), timedelta(seconds=seconds), value))
            at_s += seconds
        period = {"dtstart": moment(start_s), "duration": timedelta(seconds=at_s - start_s)}
        if after_s := more.pop("start_after_s", 0):
            period["tolerance"] = {"tolerate": {"startafter": timedelta(seconds=after_s)}}
            period["tolerance"] |= period["tolerance"]["tolerate"]
        event = objects.Event(
            objects.EventDescriptor(name, number, "oadr://test", "far", moment(start_s), **more),
            [objects.EventSignal(intervals, *signal, "signal", measurement=unit)],
            [objects.Target(ven_id="ven")],
            active_period=period,
        )
        self.drop(name)
        self.events.append(event)

    def cancel(self, name):
        self.server.cancel_event("ven", name)

    def drop(self, name):
        self.events[:] = [each for each in self.events if each.event_descriptor.event_id != name]
        self.server.events_updated["ven"] = True

    def _register(self, payload):
        assert payload["ven_name"] == self.settings["ven_name"]
        self.registrations += 1
        self._vens["ven"] = {"registration_id": "r", "fingerprint": payload["fingerprint"]}
        return "ven", "r"

    def _ask_for_readings(
        self,
        ven_id,
        resource_id,
        measurement,
        unit,
        scale,
        min_sampling_interval,
        max_sampling_interval,
    ):
        assert (measurement, unit, scale) == ("RealPower", "W", "k")

        def take(values):
            self.readings += [(int(at.timestamp()), kw) for at, kw in values]

        return take, min_sampling_interval


class Vtn3:
    """Every request and reply is checked against the OpenAPI file, if one is given."""

    SECRET = "s3cret &=+"

    def __init__(self, openapi):
        self.spec = yaml.safe_load(openapi.read_text()) if openapi else None
        self.events, self.reports, self.tokens, self.faults = {}, [], [], []
        self.expired, self.lose_reply, self._changes = 0, False, 0
        vtn = self

        class Handler(BaseHTTPRequestHandler):
            def answer(self):
                body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
                try:
                    status, reply = vtn._answer(self.command.lower(), self.path, self.headers, body)
                except (jsonschema.ValidationError, KeyError) as error:
                    vtn.faults.append(error)
                    status, reply = 400, {}
                self.send_response(status)
                self.end_headers()
                self.wfile.write(json.dumps(reply).encode())

            do_GET = do_POST = answer

            def log_message(self, *_):
                pass

        self.http = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        threading.Thread(target=self.http.serve_forever, args=(0.02,), daemon=True).start()
        self.url = f"http://127.0.0.1:{self.http.server_port}"
        self.settings = {"version": "3.1", "url": self.url, "ven_name": "flock", "program_id": "p"}
        self.settings |= {"client_id": "flock", "client_secret": self.SECRET}

    def call(self, name, start, duration, /, *payloads, checked=True, **more):
        """Each payload is a type and its values, and makes an interval."""
        self._changes += 1
        start = start if isinstance(start, str) else moment(start).isoformat()
        period = {"start": start, "duration": duration} | more.pop("period", {})
        intervals = [
            {"id": at, "payloads": [{"type": kind, "values": values}]}
            for at, (kind, *values) in enumerate(payloads)
        ]
        stamps = dict.fromkeys(
            ("createdDateTime", "modificationDateTime"), moment(self._changes).isoformat()
        )
        event = {"id": name, "objectType": "EVENT", "programID": "p", **stamps}
        self.events[name] = event | {"intervalPeriod": period, "intervals": intervals} | more
        if checked:
            self._check(self.events[name], {"$ref": "#/components/schemas/event"})

    def close(self):
        self.http.shutdown()
        self.http.server_close()

    def _check(self, value, schema):
        if self.spec:
            jsonschema.Draft4Validator(schema | {"components": self.spec["components"]}).validate(
                value
            )

    def _answer(self, method, address, headers, body):
        path, query = urlsplit(address).path, dict(parse_qsl(urlsplit(address).query))
        sent = (
            (dict(parse_qsl(body)) if path == "/auth/token" else json.loads(body)) if body else None
        )
        if self.spec:
            operation = self.spec["paths"][path][method]
            schemas = {each["name"]: each["schema"] for each in operation.get("parameters", ())}
            for name, text in query.items():
                self._check(int(text) if name in ("skip", "limit") else text, schemas[name])
            if body:
                self._check(
                    sent, operation["requestBody"]["content"][headers["Content-Type"]]["schema"]
                )
        if path == "/auth/server":
            return 200, {"tokenURL": f"{self.url}/auth/token"}
        if path == "/auth/token":
            self.tokens.append(f"token{len(self.tokens)}")
            good = sent["client_secret"] == self.SECRET
            return (
                (200, {"access_token": self.tokens[-1], "token_type": "Bearer"})
                if good
                else (401, {})
            )
        if headers["Authorization"] not in [
            f"Bearer {each}" for each in self.tokens[self.expired :]
        ]:
            return 401, {}
        if method == "post":
            self.reports.append(sent)
            return (500, {}) if self.lose_reply else (201, sent)
        listed = list(self.events.values()) if path == "/events" else self.reports
        return 200, listed[int(query["skip"]) :][: int(query["limit"])]
