"""The conformance rules of OpenADR 2.0b (Profile Specification 1.1, section 11.2)."""

import ssl
from contextlib import closing
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from pydantic import ValidationError

from aggregator.service.config.events import OpenAdr
from tests.device.rig import MONDAY_S
from tests.utility import ScriptedVtn, Vtn, objects

HOUR = 3600
NOON = MONDAY_S + 12 * HOUR
xml = ScriptedVtn.message


@pytest.fixture
def openleadr(fleet, monkeypatch):
    vtn = Vtn(fleet.folder, fleet, monkeypatch).start()
    fleet.start(vtn.settings)
    fleet.run(30)
    yield vtn
    vtn.stop()


@pytest.fixture
def vtn(fleet):
    """It has asked for a reading of every five minutes, to be sent each half hour."""
    with closing(ScriptedVtn()) as vtn:
        fleet.start(vtn.settings)
        vtn.send("oadrCreateReport", report_request("usage", "PT30M"))
        fleet.run(30)
        yield vtn
        assert vtn.faults == []


def report_request(name, back="PT0S", specifier="fleet-usage", point="fleet-power"):
    asked = xml(
        "reportSpecifier",
        xml("reportBackDuration", duration=back),
        xml("specifierPayload", rID=point),
        reportSpecifierID=specifier,
    )
    return xml("oadrReportRequest", asked, reportRequestID=name)


def readings(vtn):
    return [list(map(float, each)) for each in vtn.got("oadrUpdateReport", "value")]


def last_answers(vtn):
    return {name: (choice, code) for name, _, choice, code in vtn.answers}


def test_an_event_for_another_ven_is_refused_with_462(fleet, openleadr):
    openleadr.call("theirs", NOON, (HOUR, 1), to=[{"ven_id": "other"}])
    openleadr.call("both", NOON + 2 * HOUR, (HOUR, 1), to=[{"ven_id": "other"}, {"ven_id": "ven"}])
    openleadr.call("group", NOON + 4 * HOUR, (HOUR, 1), to=[{"group_id": "any"}])
    fleet.run(30)
    assert fleet.sheds() == [(14, 15, None), (16, 17, None)]
    assert last_answers(openleadr)["theirs"] == ("optOut", 462)
    assert "addressed to other, which is another VEN" in fleet.alert("openadr opt-out")


def test_only_the_groups_and_programs_that_are_set_are_followed(fleet, openleadr):
    north, south, ours = [{"group_id": "north"}], [{"group_id": "south"}], "http://utility/Cool"
    openleadr.call("ours", NOON, (HOUR, 1), to=north, context="HTTP://Utility/Cool")
    openleadr.call("group", NOON + 2 * HOUR, (HOUR, 1), to=south, context=ours)
    openleadr.call("program", NOON + 4 * HOUR, (HOUR, 1), to=north, context="http://utility/cool")
    fleet.run(30)
    assert len(fleet.sheds()) == 3
    fleet.start(openleadr.settings, targets=["north"], market_contexts=[ours])
    fleet.run(30)
    assert fleet.sheds() == [(12, 13, None)]
    fleet.run(600, 600)
    refused = dict.fromkeys(["group", "program"], ("optOut", 462))
    assert last_answers(openleadr) == {"ours": ("optIn", 200)} | refused


def test_an_unsupported_signal_or_unit_gets_460_and_a_plain_opt_out_no_error(fleet, openleadr):
    delta, price = ("LOAD_DISPATCH", "delta"), ("ELECTRICITY_PRICE", "price")
    energy = objects.Measurement("energyReal", "RealEnergy", "Wh", scale="k")
    euros = objects.Measurement("currencyPerKWh", "currencyPerKWh", "EUR", scale="none")
    fleet.start(openleadr.settings, currency="$")
    openleadr.call("signal", NOON, (HOUR, 1), signal=("CHARGE_STATE", "setpoint"))
    openleadr.call("unit", NOON, (HOUR, -1), signal=delta, unit=energy)
    openleadr.call("currency", NOON, (HOUR, 0.2), signal=price, unit=euros)
    openleadr.call("too deep", NOON, (HOUR, -501), signal=delta)
    fleet.run(30)
    refused = dict.fromkeys(["signal", "unit", "currency"], ("optOut", 460))
    assert last_answers(openleadr) == refused | {"too deep": ("optOut", 200)}


def test_an_unchanged_event_is_answered_each_time_until_it_is_over(fleet, openleadr):
    openleadr.call("a", MONDAY_S + 600, (1200, 1))
    openleadr.call("b", NOON, (HOUR, 1))
    for _ in range(4):
        fleet.run(600, 600)
        assert not fleet.alert()
    assert openleadr.answers[:4] == [(name, 0, "optIn", 200) for name in "abab"]


def test_a_cancellation_is_confirmed_though_an_operator_had_opted_out(fleet, openleadr):
    openleadr.call("a", NOON, (HOUR, 1))
    fleet.run(30)
    fleet.events.cancel(fleet.events.pending()[0].event.id, "operator")
    fleet.run(30)
    openleadr.cancel("a")
    fleet.run(30)
    assert openleadr.answers[-1] == ("a", 1, "optIn", 200)
    assert not fleet.alert("openadr opt-out")


def test_a_vtn_that_has_only_the_standards_rsa_cipher_is_reached(fleet, tmp_path):
    key, now = rsa.generate_private_key(65537, 2048), datetime.now(UTC)
    name, day = x509.Name.from_rfc4514_string("CN=vtn"), timedelta(1)
    host = x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))])
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(host, critical=False)
        .sign(key, hashes.SHA256())
    )
    pem, file = serialization.Encoding.PEM, tmp_path / "vtn.pem"
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    file.write_bytes(certificate.public_bytes(pem) + secret)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(file)
    tls.maximum_version = ssl.TLSVersion.TLSv1_2
    tls.set_ciphers("AES128-SHA256")
    with closing(ScriptedVtn(tls)) as vtn:
        fleet.start(vtn.settings, authority=str(file))
        fleet.run(30)
    assert not fleet.alert()

    def ciphers(**more):
        context = OpenAdr(**vtn.settings | more).tls_context(tmp_path)
        return [each["name"] for each in context.get_ciphers()]

    in_3 = ciphers(version="3.1", client_id="a", client_secret="b")
    # Debian's Python has that cipher among its usual ones.
    usual = [each["name"] for each in ssl.create_default_context().get_ciphers()]
    assert ("AES128-SHA256" in in_3) == ("AES128-SHA256" in usual)
    assert ciphers() == list(dict.fromkeys([*in_3, "AES128-SHA256"]))


def test_an_allotted_ven_id_is_sent_and_a_new_one_is_registered(fleet, vtn):
    for _ in range(2):
        fleet.start(vtn.settings, ven_id="allotted")
        fleet.run(30)
    assert vtn.got("oadrCreatePartyRegistration", "venID") == [[], ["allotted"]]
    assert vtn.got("oadrPoll", "venID")[-1] == ["allotted"]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"scope": "read_all"}, "2.0b has no use for scope"),
        ({"version": "3.0"}, "3.0 needs client_id"),
        ({"version": "3.1", "client_id": "a", "client_secret": "b", "ven_id": "c"}, "for ven_id"),
    ],
)
def test_a_setting_of_another_version_is_refused(settings, words):
    with pytest.raises(ValidationError, match=words):
        OpenAdr(**{"version": "2.0b", "url": "https://vtn.example", "ven_name": "a"} | settings)


def test_registering_again_names_both_ids_and_keeps_the_reports(fleet, vtn):
    vtn.send("oadrRequestReregistration", venID="ven")
    fleet.run(2100, 300)
    sent = (vtn.got("oadrCreatePartyRegistration", each) for each in ("registrationID", "venID"))
    assert (*sent, len(readings(vtn))) == ([[], ["r"]], [[], ["ven"]], 1)


def test_the_ids_are_dropped_if_the_vtn_refuses_them(fleet, vtn):
    vtn.send("oadrResponse", code=452)
    vtn.replies["oadrCreatePartyRegistration"] = [xml("oadrCreatedPartyRegistration", code=452)]
    fleet.run(60)
    assert vtn.got("oadrCreatePartyRegistration", "registrationID") == [[], ["r"], []]
    assert not fleet.alert()


def test_452_for_a_report_ends_that_request_and_not_the_registration(fleet, vtn):
    vtn.replies["oadrUpdateReport"] = [xml("oadrUpdatedReport", code=452)]
    fleet.run(4500, 900)
    assert (len(readings(vtn)), len(vtn.got("oadrCreatePartyRegistration", "venID"))) == (1, 1)


def test_a_report_that_is_refused_is_sent_again_and_stops_nothing_else(fleet, vtn):
    vtn.replies["oadrUpdateReport"] = [xml("oadrUpdatedReport", code=469)]
    fleet.run(1800, 300)
    assert not fleet.alert()
    assert "request usage: it refused" in fleet.alert("openadr report")
    fleet.run(30)
    assert (readings(vtn), fleet.alert("openadr report")) == ([[0, 1, 2, 3, 4, 5]] * 2, False)


@pytest.mark.parametrize(
    ("name", "fields", "reply"),
    [
        ("oadrCancelPartyRegistration", {"registrationID": "x"}, "oadrCanceledPartyRegistration"),
        ("oadrRequestReregistration", {"venID": "x"}, "oadrResponse"),
        ("oadrCancelReport", {"venID": "x", "reportRequestID": "usage"}, "oadrCanceledReport"),
        ("oadrCancelReport", {"reportRequestID": "unknown"}, "oadrCanceledReport"),
        ("oadrCreateReport", {"venID": "x"}, "oadrCreatedReport"),
        ("oadrRegisterReport", {"venID": "x"}, "oadrRegisteredReport"),
        ("oadrUpdateReport", {}, "oadrUpdatedReport"),
    ],
)
def test_a_message_with_a_wrong_id_gets_452_and_changes_nothing(fleet, vtn, name, fields, reply):
    vtn.send(name, **fields)
    fleet.run(1800, 900)
    assert vtn.got(reply, "responseCode")[-1:] == [["452"]]
    assert (len(readings(vtn)), len(vtn.got("oadrCreatePartyRegistration", "venID"))) == (1, 1)


def test_events_from_another_vtn_are_refused_with_452(fleet, vtn):
    about = xml("eventDescriptor", eventID="a", modificationNumber=0)
    vtn.send("oadrDistributeEvent", xml("oadrEvent", xml("eiEvent", about)), vtnID="other")
    fleet.run(30)
    assert vtn.got("oadrCreatedEvent", "responseCode") == [["452"]]
    assert "another ID" in fleet.alert()


def test_the_cancellation_of_its_own_registration_is_obeyed(fleet, vtn):
    vtn.send("oadrCancelPartyRegistration", registrationID="r", venID="ven")
    fleet.run(2700, 900)
    assert vtn.got("oadrCanceledPartyRegistration", "responseCode") == [["200"]]
    assert (vtn.got("oadrCreatePartyRegistration", "registrationID"), readings(vtn)) == (
        [[]] * 2,
        [],
    )


@pytest.mark.parametrize(("back", "times"), [("PT0S", 1), ("PT30M", 2)])
def test_a_request_for_metadata_gets_the_offer_again(fleet, vtn, back, times):
    vtn.send("oadrCreateReport", report_request("list", back, "METADATA", "0"))
    fleet.run(2700, 900)
    assert vtn.got("oadrRegisterReport", "reportRequestID") == [["0"], *[["0", "list"]] * times]
    assert readings(vtn) == [], "by rule 306 the offer ends the earlier requests"


@pytest.mark.parametrize("unknown", [{"specifier": "status"}, {"point": "voltage"}])
def test_a_request_for_a_report_that_is_not_on_offer_gets_452(fleet, vtn, unknown):
    vtn.send("oadrCreateReport", report_request("odd", **unknown))
    fleet.run(30)
    assert vtn.got("oadrCreatedReport", "responseCode") == [["200"], ["452"]]
    assert vtn.got("oadrCreatedReport", "reportRequestID")[-1] == ["usage"]


@pytest.mark.parametrize(("follow", "sent"), [("true", [[0, 1, 2]]), ("false", [])])
def test_a_cancellation_may_ask_for_one_last_report(fleet, vtn, follow, sent):
    fleet.run(900, 300)
    vtn.send("oadrCancelReport", reportRequestID="usage", reportToFollow=follow)
    fleet.run(30)
    fleet.run(3600, 1800)
    assert readings(vtn) == sent


def test_a_missing_reading_is_sent_as_a_placeholder_of_bad_quality(fleet, vtn):
    fleet.run(900, 300)
    fleet.time_s += 300
    fleet.run(600, 300)
    assert readings(vtn) == [[0, 1, 2, 0, 4, 5]]
    path = "interval[4]//oadrDataQuality"
    flags = vtn.got("oadrUpdateReport", "oadrDataQuality"), vtn.got("oadrUpdateReport", path)
    assert flags == ([["Quality Bad - Non Specific"]],) * 2


def test_usage_is_offered_with_the_reading_type_of_rule_331(vtn):
    assert vtn.got("oadrRegisterReport", "readingType") == [["Direct Read"]]
