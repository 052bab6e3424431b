"""A utility on loopback: openleadr's real VTN for 2.0b, and stand-ins for 2.0b and 3."""

import asyncio
import json
import threading
import warnings
from datetime import UTC, datetime, timedelta
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import groupby
from urllib.parse import parse_qsl, urlsplit
from xml.etree.ElementTree import fromstring

import jsonschema
import yaml

from aggregator.mqtt.processes import free_port

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    from openleadr import OpenADRServer, messaging, objects, utils


def moment(time_s):
    return datetime.fromtimestamp(time_s, UTC)


def serve(answer, tls=None):
    """`answer` takes a method, an address, headers and a body, and gives a status and a body."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
            status, reply = answer(self.command.lower(), self.path, self.headers, body)
            self.send_response(status)
            self.end_headers()
            self.wfile.write(reply.encode())

        do_POST = do_GET

        def log_message(self, *_):
            pass

    http = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    if tls:
        http.socket = tls.wrap_socket(http.socket, server_side=True)
    threading.Thread(target=http.serve_forever, args=(0.02,), daemon=True).start()
    return http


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
            reports = server.services["report_service"]
            updated = reports.handlers["oadrUpdateReport"]

            def skip_placeholders(payload):
                for each in payload["reports"]:
                    good = (
                        e for e in each["intervals"] if "data_quality" not in e["report_payload"]
                    )
                    each["intervals"] = list(good)
                return updated(payload)

            reports.handlers["oadrUpdateReport"] = skip_placeholders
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

    @property
    def decisions(self):
        """The answers, without those that repeat the one before."""
        return [answer for answer, _ in groupby(self.answers)]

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
        context, targets = more.pop("context", "oadr://test"), more.pop("to", [{"ven_id": "ven"}])
        event = objects.Event(
            objects.EventDescriptor(name, number, context, "far", moment(start_s), **more),
            [objects.EventSignal(intervals, *signal, "signal", measurement=unit)],
            [objects.Target(**each) for each in targets],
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


class ScriptedVtn:
    """A 2.0b VTN that says what openleadr's never does. What it gets must fit the XML schemas."""

    def __init__(self, tls=None):
        self.received, self.faults, self.polls, self.replies = [], [], [], {}
        self.http = serve(self._answer, tls)
        url = f"{'https' if tls else 'http'}://127.0.0.1:{self.http.server_port}"
        self.settings = {"version": "2.0b", "url": url, "ven_name": "flock"}

    def close(self):
        self.http.shutdown()
        self.http.server_close()

    @staticmethod
    def message(name, *content, code=None, **fields):
        """The VEN reads no namespaces, so none are written."""
        inside = "".join(f"<{key}>{value}</{key}>" for key, value in fields.items())
        if code:
            inside += f"<eiResponse><responseCode>{code}</responseCode></eiResponse>"
        return f"<{name}>{inside}{''.join(content)}</{name}>"

    def send(self, name, *content, **fields):
        """In reply to a coming poll."""
        self.polls.append(self.message(name, *content, **{"requestID": "q"} | fields))

    def got(self, name, path):
        """For each message of that name, the texts at that path."""
        messages = (each for each in self.received if each.tag == name)
        return [[found.text for found in each.findall(f".//{path}")] for each in messages]

    def _answer(self, method, address, headers, body):
        try:
            messaging.validate_xml_schema(body.encode())
        except Exception as error:
            self.faults.append(error)
        root = fromstring(body)
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
        self.received.append(got := root[0][0])
        waiting = self.polls if got.tag == "oadrPoll" else self.replies.get(got.tag)
        if waiting:
            reply = waiting.pop(0)
        elif got.tag == "oadrCreatePartyRegistration":
            ids = {"registrationID": "r", "venID": got.findtext("venID", "ven"), "vtnID": "vtn"}
            reply = self.message("oadrCreatedPartyRegistration", **ids)
        else:
            reply = self.message("oadrResponse", code=200)
        return 200, f"<oadrPayload><oadrSignedObject>{reply}</oadrSignedObject></oadrPayload>"


@cache
def _read_yaml(path):
    return yaml.safe_load(path.read_text())


class Vtn3:
    """Every request and reply is checked against the OpenAPI file, if one is given.

    It is as strict as a VTN may be: it hides targeted events from other queries, and wants every
    report's name to be unique.
    """

    SECRET = "s3cret &=+"

    def __init__(self, openapi):
        self.spec = _read_yaml(openapi) if openapi else None
        self.events, self.reports, self.tokens, self.faults = {}, [], [], []
        self.expired, self.lose_reply, self._changes = 0, False, 0
        self.program, self.program_status, self.refused_events = {}, 200, set()
        self.requests, self.token_path, self.hides_targeted = [], "/auth/token", True

        def answer(*request):
            try:
                status, reply = self._answer(*request)
            except (jsonschema.ValidationError, KeyError) as error:
                self.faults.append(error)
                status, reply = 400, {}
            return status, json.dumps(reply)

        self.http = serve(answer)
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
        if path in ("/auth/token", self.token_path):
            if path != self.token_path:
                return 501, {}
            path = "/auth/token"
        sent = (
            (dict(parse_qsl(body)) if path == "/auth/token" else json.loads(body)) if body else None
        )
        self.requests.append((path, sent or query))
        if self.spec:
            operation = self.spec["paths"][path.replace("/programs/p", "/programs/{programID}")]
            operation = operation[method]
            schemas = {each["name"]: each["schema"] for each in operation.get("parameters", ())}
            for name, text in query.items():
                value = json.loads(text) if name in ("skip", "limit", "active") else text
                self._check([value] if name == "targets" else value, schemas[name])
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
        if path == "/programs/p":
            return self.program_status, self.program
        if method == "post":
            if sent["eventID"] in self.refused_events:
                return 400, {}
            if any(each["reportName"] == sent["reportName"] for each in self.reports):
                return 409, {}
            self.reports.append(sent)
            return (500, {}) if self.lose_reply else (201, sent)
        if path == "/events":
            listed = [
                each
                for each in self.events.values()
                if not self.hides_targeted or query.get("targets") in each.get("targets", [None])
            ]
        else:
            listed = [each for each in self.reports if each["eventID"] == query["eventID"]]
        return 200, listed[int(query["skip"]) :][: int(query["limit"])]
