import random
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from device.net.mqtt import ONLINE, RESTING, Client
from tests.device.rig import InstantBroker

TOPIC = "a/b"


def poll(client, seconds, step_ms=100):
    messages = [client.poll(step_ms) for _ in range(round(1000 * seconds / step_ms))]
    return [message for message in messages if message]


def online(piece=4096):
    broker = InstantBroker(piece)
    client = Client(broker.connect, TOPIC, random.Random(1).randbytes)
    poll(client, 2)
    assert client.state == ONLINE
    return broker, client


def test_it_writes_the_packets_of_mqtt_3_1_1():
    broker, client = online()
    client.publish("t", bytes(200))
    connect, subscribe, publish = broker.written
    assert connect[:14] == b"\x10\x20\0\4MQTT\4\2\0\x3c\0\x14"
    assert subscribe == b"\x82\x08\0\1\0\3a/b\0"
    assert publish == b"\x30\xcb\x01\0\1t" + bytes(200)


@pytest.mark.parametrize("piece", [1, 7, 4096])
def test_messages_arrive_whole_however_they_are_split_and_a_retained_one_is_marked(piece):
    broker, client = online(piece)
    broker.publish(TOPIC, b"old", 0x31)
    broker.publish("a/c", b"another's")
    broker.publish(TOPIC, bytes(600))
    assert poll(client, 1, 1) == [(b"old", True), (bytes(600), False)]


def test_an_oversized_message_is_skipped_and_the_next_one_read():
    broker, client = online()
    broker.publish(TOPIC, b"\x30" * 70_000)
    broker.publish(TOPIC, b"next")
    assert poll(client, 1, 1) == [(b"next", False)]
    assert (client.oversized, broker.connections) == (1, 1)


def test_a_new_session_subscribes_again():
    broker, client = online()
    broker.ended = True
    poll(client, 5)
    assert [packet[0] for packet in broker.written] == [0x10, 0x82] * 2
    assert client.state == ONLINE


@pytest.mark.parametrize(("unanswered", "within_s"), [(0x10, 20), (0x82, 20), (0xC0, 50)])
def test_every_silence_has_a_deadline(unanswered, within_s):
    broker = InstantBroker()
    del broker.answers[unanswered]
    client = Client(broker.connect, TOPIC, random.Random(1).randbytes)
    poll(client, within_s + 0.4)
    assert (client.state, broker.closes) == (RESTING, 1)


def test_a_broker_that_is_not_up_yet_is_tried_for_ever_at_growing_random_intervals():
    def attempts_s(seed):
        def refuse():
            tried.append(now_s)
            raise OSError("refused")

        tried = []
        client = Client(refuse, TOPIC, random.Random(seed).randbytes)
        for now_s in range(3600):  # noqa: B007
            client.poll(1000)
        return [later - earlier for earlier, later in pairwise(tried)]

    first, second = attempts_s(1), attempts_s(2)
    assert first[0] <= 2
    assert all(2 <= gap_s <= 7 for gap_s in first[4:])
    assert len(first) > 20
    assert first != second


def test_reports_are_dropped_rather_than_queued_without_end():
    broker, client = online()
    broker.write = lambda data: None
    for _ in range(100):
        client.publish("t", bytes(500))
    del broker.write
    poll(client, 1)
    assert 500 < len(broker.written[-1]) < 1500


@given(st.binary(min_size=1, max_size=900))
def test_garbage_never_raises_and_the_link_comes_back(garbage):
    broker, client = online()
    broker.inbox += garbage
    poll(client, 300, 1000)
    broker.publish(TOPIC, b"again")
    assert poll(client, 3) == [(b"again", False)]
