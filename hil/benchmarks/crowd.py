"""Thousands of authenticated MQTT clients in one process, each answering with a real report.

Real thermostats each have a processor of their own. So that these do not crowd out what is being
measured, the noise and the masks of the next report are prepared between rounds, and the signal's
signature is checked once for all. Every report is whole, and is sent on its device's connection.
"""

import os
import selectors
import socket
import ssl
from collections.abc import Sequence
from multiprocessing.connection import Connection as Pipe
from pathlib import Path

from device.credentials import Credentials
from hil.benches.host_stream import tls_context
from shared import topics
from shared.masks import Mac, Mask
from shared.noise import add_shares
from shared.signature import verify
from shared.wire import NONCE_BYTES, Signal, encode_report

REPORTED = 300
"""Each client's power, in slot units."""


def _packet(first_byte: int, *texts: bytes, head: bytes = b"", tail: bytes = b"") -> bytes:
    body = head + b"".join(len(text).to_bytes(2) + text for text in texts) + tail
    return bytes((first_byte, len(body))) + body


class _Client:
    def __init__(self, folder: Path) -> None:
        self.keys = keys = Credentials(str(folder))
        link = socket.create_connection((keys.host, keys.port), timeout=60)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.link: ssl.SSLSocket = tls_context(keys).wrap_socket(link, server_hostname=keys.host)
        # With no keep-alive, since nothing here sends pings.
        self.link.sendall(_packet(0x10, str(keys.device).encode(), head=b"\0\4MQTT\4\2\0\0"))
        self.link.recv(4)
        self.link.sendall(
            _packet(0x82, topics.signal(keys.cohort).encode(), head=b"\0\1", tail=b"\0")
        )
        if self.link.recv(5)[-1:] != b"\0":
            raise OSError("the broker refused a client")
        self.link.settimeout(None)
        self._topic = topics.report(keys.cohort, keys.device).encode()
        self._masks, self._mac = (
            (Mask(keys.aggregator_key), Mask(keys.collector_key)),
            Mac(keys.mac_key),
        )

    def prepare(self, signal: Signal) -> None:
        slots, nonce = [REPORTED], os.urandom(NONCE_BYTES)
        add_shares(slots, signal.fields[0].noise_scale(), signal.quorum, os.urandom)
        masked = slots[0] + sum(mask.words(nonce, signal.round, 1)[0] for mask in self._masks)
        self._report = encode_report(signal.round, self.keys.device, nonce, [masked % 2**32])
        self._head = _packet(0x30, self._topic, tail=self._report + bytes(16))[:-16]

    def answer(self, digest: bytes) -> None:
        self.link.sendall(self._head + self._mac.tag(digest, self._report))


def run_crowd(folders: Sequence[Path], pipe: Pipe) -> None:
    """For each signal that comes down the pipe: prepare, say so, and answer it on the network."""
    clients = [_Client(folder) for folder in folders]
    selector = selectors.DefaultSelector()
    for client in clients:
        selector.register(client.link, selectors.EVENT_READ, client)
    skipped = 5 + len(topics.signal(clients[0].keys.cohort))
    while signal := pipe.recv():
        for client in clients:
            client.prepare(signal)
        pipe.send(True)
        first, digest, left = b"", b"", len(clients)
        while left and (ready := selector.select(30)):
            for key, _ in ready:
                packet = key.data.link.recv(4096)
                if packet != first:
                    first, digest = packet, verify(key.data.keys.modulus, packet[skipped:])
                key.data.answer(digest)
            left -= len(ready)
