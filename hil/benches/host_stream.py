"""CPython's stand-in for `device.net.secure`, for firmware that runs inside the lab's process."""

import socket
import ssl
import tempfile
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePrivateKey
from cryptography.hazmat.primitives.serialization import load_der_private_key

from aggregator.fleet.authority import pem
from device.credentials import Credentials

_NOT_NOW = (ssl.SSLWantReadError, ssl.SSLWantWriteError)


def tls_context(credentials: Credentials) -> ssl.SSLContext:
    context = ssl.create_default_context(cadata=credentials.authority)
    key = load_der_private_key(credentials.private_key, None)
    assert isinstance(key, EllipticCurvePrivateKey)
    # `ssl` takes a key only from a file.
    with tempfile.TemporaryDirectory() as folder:
        chain = Path(folder, "chain.pem")
        chain.write_text(pem(x509.load_der_x509_certificate(credentials.certificate)) + pem(key))
        context.load_cert_chain(chain)
    return context


class HostStream:
    def __init__(self, context: ssl.SSLContext, host: str, port: int) -> None:
        link = socket.create_connection((host, port), timeout=5)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        link.setblocking(False)
        self._tls = context.wrap_socket(link, server_hostname=host, do_handshake_on_connect=False)

    def readinto(self, buffer: memoryview) -> int | None:
        try:
            return self._tls.recv_into(buffer)
        except _NOT_NOW:
            return None

    def write(self, data: bytes) -> int | None:
        try:
            return self._tls.send(data)
        except _NOT_NOW:
            return None

    def close(self) -> None:
        self._tls.close()
