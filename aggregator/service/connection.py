"""A host's MQTT connection, over mutual TLS, which rebuilds itself when it is lost."""

import os
import socket
import ssl
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from aggregator.errors import InputError, RunError

Listener = Callable[[str, bytes, bool], None]
"""Called on the connection's thread with the topic, the payload and whether it was retained."""


class Connection:
    def __init__(
        self,
        address: tuple[str, int],
        tls_files: tuple[Path, Path, Path],
        topics: Sequence[str],
        listener: Listener,
    ) -> None:
        """`tls_files` are the authority's certificate, and this party's certificate and key."""
        self.address = address
        self.online = threading.Event()
        self._topics, self._listener = topics, listener
        # A client id that nobody can guess, since a broker hands a session to whoever asks.
        self._client = Client(CallbackAPIVersion.VERSION2, os.urandom(10).hex())
        self._client.tls_set_context(_context(*tls_files))
        self._client.reconnect_delay_set(1, 1)
        self._client.on_connect = self._on_connect
        self._client.on_subscribe = self._on_subscribe
        self._client.on_disconnect = lambda *_: self.online.clear()
        self._client.on_message = self._on_message
        self._client.connect_async(*address, keepalive=20)
        self._client.loop_start()

    def wait(self, seconds: float = 20) -> None:
        if not self.online.wait(seconds):
            host, port = self.address
            raise RunError(f"no broker at {host}:{port} took this fleet's certificate.")

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        """Lost if the broker is away: the next round replaces it."""
        self._client.publish(topic, payload, retain=retain)

    def close(self) -> None:
        self._client.disconnect()
        self._client.loop_stop()

    def _on_connect(self, client: Client, _: Any, flags: Any, reason: Any, properties: Any) -> None:
        if not reason.is_failure:
            link: Any = client.socket()
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            client.subscribe([(topic, 0) for topic in self._topics])

    def _on_subscribe(
        self, client: Client, _: Any, mid: int, reasons: Any, properties: Any
    ) -> None:
        if not any(reason.is_failure for reason in reasons):
            self.online.set()

    def _on_message(self, client: Client, _: Any, message: MQTTMessage) -> None:
        self._listener(message.topic, bytes(message.payload), bool(message.retain))


def _context(authority: Path, certificate: Path, key: Path) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=authority)
        context.load_cert_chain(certificate, key)
    except OSError as error:
        raise InputError(
            f"{certificate}: it is missing, damaged or not for {key} ({error.strerror}). Put the "
            "certificate that the fleet issued there."
        ) from None
    return context
