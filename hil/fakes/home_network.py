"""Small servers on loopback for a thermostat on simulated time. CPython only; none ever waits."""

import socket
import ssl
import struct
import sys
from collections import deque
from contextlib import suppress

from aggregator.fleet.folder import FleetFolder

_NOT_NOW = (BlockingIOError, ssl.SSLWantReadError)


def datagram_socket() -> socket.socket:
    link = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    link.bind(("127.0.0.1", 0))
    link.setblocking(False)
    return link


def time_reply(question: bytes, time_s: int) -> bytes:
    """RFC 4330, section 4: version 4, a server, stratum 2."""
    stamp = struct.pack(">II", (time_s + 2_208_988_800) % (1 << 32), 0)
    return b"\x24\x02" + bytes(22) + question[40:48] + stamp + stamp


def tell_time(link: socket.socket, time_s: int) -> bool:
    """Whether anyone had asked."""
    with suppress(BlockingIOError):
        question, sender = link.recvfrom(48)
        link.sendto(time_reply(question, time_s), sender)
        return True
    return False


class OneClientBroker:
    """It answers between two passes, where a real broker would be simulated minutes late."""

    def __init__(self, fleet: FleetFolder) -> None:
        authority, certificate, key = fleet.broker_tls_files
        self._context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=authority)
        self._context.verify_mode = ssl.CERT_REQUIRED
        self._context.load_cert_chain(certificate, key)
        self._listener = socket.create_server(("127.0.0.1", fleet.identity.port))
        self._listener.setblocking(False)
        self._link: ssl.SSLSocket | None = None
        self.subscribed = False
        self.connections = self.reports = 0
        self.hellos = deque[bytes](maxlen=100)
        """The last messages on the hello topic."""

    def poll(self) -> bool:
        """Whether it answered a packet. The firmware writes each whole, as one TLS record."""
        if not self.subscribed:
            with suppress(BlockingIOError):
                self._accept(self._listener.accept()[0])
        heard = False
        try:
            while self._link:
                packet = self._link.recv(4096)
                if not packet:
                    raise ConnectionResetError
                heard |= packet[0] != 0x30
                self._note(packet)
                self.subscribed |= packet[0] == 0x82
                answers = {0x10: b"\x20\2\0\0", 0x82: b"\x90\3\0\1\0", 0xC0: b"\xd0\0"}
                self._link.sendall(answers.get(packet[0], b""))
        except _NOT_NOW:
            pass
        except OSError:
            self.hang_up()
        # A delayed acknowledgement would hold the board's next packet back for simulated minutes.
        if self._link and sys.platform == "linux":
            self._link.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        return heard

    def publish(self, topic: str, payload: bytes) -> None:
        body = len(topic).to_bytes(2) + topic.encode() + payload
        if self._link:
            size = (len(body) % 128 + 128, len(body) // 128) if len(body) > 127 else (len(body),)
            self._link.sendall(bytes((0x30, *size)) + body)

    def close(self) -> None:
        self.hang_up()
        self._listener.close()

    def _note(self, packets: bytes) -> None:
        """A hello may share a record with the report before it."""
        while packets[:1] == b"\x30":
            at, size = (
                (2, packets[1]) if packets[1] < 128 else (3, packets[1] % 128 + 128 * packets[2])
            )
            body, packets = packets[at : at + size], packets[at + size :]
            topic, payload = body[2 : 2 + body[1]], body[2 + body[1] :]
            if b"/hello/" in topic:
                self.hellos.append(payload)
            else:
                self.reports += 1

    def _accept(self, link: socket.socket) -> None:
        self.hang_up()
        link.setblocking(False)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._link = self._context.wrap_socket(link, True, do_handshake_on_connect=False)
        self.connections += 1

    def hang_up(self) -> None:
        if self._link:
            self._link.close()
        self._link, self.subscribed = None, False
