"""The fleet's certificate authority. Keys are P-256, which MicroPython's TLS accepts."""

import ipaddress
from base64 import b64decode, b64encode
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, TypeVar

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, PrivateFormat, PublicFormat
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

_LIFE = timedelta(days=30 * 365)
"""A certificate outlasts its thermostat. Access ends by revocation, not by expiry."""
_Key = TypeVar("_Key")


def new_tls_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


@dataclass(frozen=True)
class Authority:
    key: ec.EllipticCurvePrivateKey
    certificate: x509.Certificate

    @classmethod
    def create(cls, fleet: str) -> "Authority":
        key, name = new_tls_key(), _name(f"thermoflock {fleet}")
        # All False but for signing certificates and revocation lists.
        usage = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
        builder = (
            _builder(name, name, key.public_key())
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            .add_extension(usage, critical=True)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        )
        return cls(key, builder.sign(key, SHA256()))

    def issue(
        self, name: str, key: ec.EllipticCurvePublicKey, hosts: tuple[str, ...] = ()
    ) -> x509.Certificate:
        """A client's certificate, or with `hosts` a broker's. A client cannot pose as a broker."""
        uses = [ExtendedKeyUsageOID.CLIENT_AUTH] + [ExtendedKeyUsageOID.SERVER_AUTH] * bool(hosts)
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())
        builder = (
            _builder(_name(name), self.certificate.subject, key)
            .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
            .add_extension(issuer, critical=False)
        )
        if hosts:
            names = x509.SubjectAlternativeName(map(_host_name, dict.fromkeys(hosts)))
            builder = builder.add_extension(names, critical=False)
        return builder.sign(self.key, SHA256())

    def revocation_list(self, revoked_s: Mapping[int, int]) -> x509.CertificateRevocationList:
        """Of these serial numbers, each with its time. It lasts as long as any certificate.

        A reloaded Mosquitto holds the old list beside the new, and OpenSSL uses the later. Two may
        be written within a second, so a list is dated by its length.
        """
        first = self.certificate.not_valid_before_utc
        entries = [
            x509.RevokedCertificateBuilder(serial, datetime.fromtimestamp(at_s, UTC)).build()
            for serial, at_s in revoked_s.items()
        ]
        dated = first + timedelta(seconds=len(entries))
        return x509.CertificateRevocationListBuilder(
            self.certificate.subject, dated, first + 2 * _LIFE, revoked_certificates=entries
        ).sign(self.key, SHA256())


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _builder(
    subject: x509.Name, issuer: x509.Name, key: ec.EllipticCurvePublicKey
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    return x509.CertificateBuilder(
        issuer, subject, key, x509.random_serial_number(), now - timedelta(days=2), now + _LIFE
    )


def pem(
    item: x509.Certificate | x509.CertificateRevocationList | ec.EllipticCurvePrivateKey,
) -> str:
    if isinstance(item, x509.Certificate | x509.CertificateRevocationList):
        return item.public_bytes(Encoding.PEM).decode()
    return item.private_bytes(
        Encoding.PEM, PrivateFormat.PKCS8, serialization.NoEncryption()
    ).decode()


def to_text(item: Any) -> str:
    """A certificate or any key as DER in base 64, as the key files hold it."""
    if isinstance(item, x509.Certificate):
        der = item.public_bytes(Encoding.DER)
    elif hasattr(item, "private_bytes"):
        der = item.private_bytes(Encoding.DER, PrivateFormat.PKCS8, serialization.NoEncryption())
    else:
        der = item.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    return b64encode(der).decode()


def certificate_from(text: str) -> x509.Certificate:
    return x509.load_der_x509_certificate(b64decode(text))


def private_key_from(text: str, kind: type[_Key]) -> _Key:
    return _checked(serialization.load_der_private_key(b64decode(text), None), kind)


def public_key_from(text: str, kind: type[_Key]) -> _Key:
    return _checked(serialization.load_der_public_key(b64decode(text)), kind)


def _checked(key: object, kind: type[_Key]) -> _Key:
    if not isinstance(key, kind):
        raise TypeError("another kind of key")
    return key
