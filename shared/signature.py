"""Check a signal's signature: RSA-2048 with e = 65537, PKCS #1 v1.5 and SHA-256."""

from hashlib import sha256

from shared.wire import SIGNATURE_BYTES, Refused

_SHA256_INFO = b"\x30\x31\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00\x04\x20"


def verify(modulus: int, message: bytes) -> bytes:
    """Return the digest of the signed part, or raise `Refused`.

    The whole padded block is rebuilt and compared (RFC 8017, 8.2.2), so no padding is parsed.
    """
    digest: bytes = sha256(message[:-SIGNATURE_BYTES]).digest()
    signature = int.from_bytes(message[-SIGNATURE_BYTES:], "big")
    expected = b"\x01" + b"\xff" * 202 + b"\x00" + _SHA256_INFO + digest
    if signature >= modulus or pow(signature, 65537, modulus) != int.from_bytes(expected, "big"):
        raise Refused("signature")
    return digest
