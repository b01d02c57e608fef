"""Application certificates: making them, loading them, and deciding whom to trust."""

import ipaddress
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from asyncua.crypto.cert_gen import generate_self_signed_app_certificate
from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID

from steadyloop.errors import InputError

_MOST_REJECTED = 20
_PEM, _DER = serialization.Encoding.PEM, serialization.Encoding.DER


@dataclass(frozen=True)
class Identity:
    """A certificate and its key."""

    certificate: x509.Certificate
    key: rsa.RSAPrivateKey

    @property
    def uri(self) -> str:
        names = self.certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
        return names.value.get_values_for_type(x509.UniformResourceIdentifier)[0]

    @property
    def certificate_der(self) -> bytes:
        return self.certificate.public_bytes(_DER)

    @property
    def key_der(self) -> bytes:
        return self.key.private_bytes(
            _DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )


def create(folder: Path, name: str, uri: str, hosts: Sequence[str], days: int) -> tuple[Path, Path]:
    """Write a self-signed certificate, for server and client use, and its key. Returns both."""
    certificate_path, key_path = folder / f"{name}.der", folder / f"{name}-key.pem"
    if taken := [path for path in (certificate_path, key_path) if path.exists()]:
        raise InputError(f"{taken[0]} exists; move it away, or choose another --name")
    key = rsa.generate_private_key(public_exponent=65537, key_size=2048)
    uses = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
    try:
        names = [x509.UniformResourceIdentifier(uri), *map(_host, hosts)]
        certificate = generate_self_signed_app_certificate(key, name, {}, names, uses, days)
    except ValueError as error:
        raise InputError(
            f"the name, URI or a host cannot go into a certificate: {error}"
        ) from error
    try:
        (folder / "trusted").mkdir(parents=True, exist_ok=True)
        with open(os.open(key_path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(
                key.private_bytes(
                    _PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
                )
            )
        certificate_path.write_bytes(certificate.public_bytes(_DER))
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}") from error
    return certificate_path, key_path


def load_identity(certificate_path: Path, key_path: Path) -> Identity:
    try:
        certificate, raw = _parse(certificate_path.read_bytes()), key_path.read_bytes()
    except OSError as error:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}") from error
    except ValueError as error:
        raise InputError(f"{certificate_path} is not a certificate in DER or PEM form") from error
    try:
        load = (
            serialization.load_pem_private_key
            if b"-----BEGIN" in raw
            else serialization.load_der_private_key
        )
        key = load(raw, None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise InputError(f"{key_path} is not a private key without a passphrase") from None
    if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != certificate.public_key():
        raise InputError(f"{key_path} is not the RSA key of {certificate_path}")
    if not _in_date(certificate):
        raise InputError(
            f"{certificate_path} is valid only until {certificate.not_valid_after_utc:%Y-%m-%d}"
        )
    identity = Identity(certificate, key)
    try:
        _ = identity.uri
    except (x509.ExtensionNotFound, IndexError):
        raise InputError(
            f"{certificate_path} names no application URI, which OPC UA needs"
        ) from None
    return identity


class TrustList:
    """A folder of certificates, read afresh each time. It trusts those, and what CAs issue."""

    def __init__(self, folder: Path) -> None:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder")
        self._folder = folder

    def refusal(self, der: bytes) -> str | None:
        """Why this certificate is not trusted, if it is not. A stranger's is kept in rejected/."""
        try:
            certificate = _parse(der)
        except ValueError:
            return "it is not a certificate"
        if not _in_date(certificate):
            return "its certificate is out of date"
        if any(known == certificate or _issued(known, certificate) for known in self._known()):
            return None
        copy = (
            self._folder / "rejected" / f"{certificate.fingerprint(hashes.SHA256()).hex()[:16]}.der"
        )
        with suppress(OSError):
            copy.parent.mkdir(exist_ok=True)
            if len(list(copy.parent.iterdir())) < _MOST_REJECTED:
                copy.write_bytes(certificate.public_bytes(_DER))
        return f"its certificate is not trusted; if it should be, move {copy} up a folder"

    def _known(self) -> Iterator[x509.Certificate]:
        for path in self._folder.glob("*"):
            with suppress(OSError, ValueError):
                yield _parse(path.read_bytes())


def first_of_chain(der: bytes) -> bytes:
    """A peer may send its issuers' certificates after its own."""
    return der[: 4 + int.from_bytes(der[2:4])]


def _parse(raw: bytes) -> x509.Certificate:
    if b"-----BEGIN CERTIFICATE" in raw:
        return x509.load_pem_x509_certificate(raw)
    return x509.load_der_x509_certificate(first_of_chain(raw))


def _in_date(certificate: x509.Certificate) -> bool:
    return certificate.not_valid_before_utc <= datetime.now(UTC) <= certificate.not_valid_after_utc


def _issued(authority: x509.Certificate, certificate: x509.Certificate) -> bool:
    try:
        extensions = authority.extensions
        names = [e.value for e in extensions if isinstance(e.value, x509.SubjectAlternativeName)]
        # Many applications' own certificates claim to be CAs; what those issue is not trusted.
        if any(name.get_values_for_type(x509.UniformResourceIdentifier) for name in names):
            return False
        certificate.verify_directly_issued_by(authority)
        return extensions.get_extension_for_class(x509.BasicConstraints).value.ca and _in_date(
            authority
        )
    except (ValueError, TypeError, InvalidSignature, x509.ExtensionNotFound):
        return False


def _host(text: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(text))
    except ValueError:
        return x509.DNSName(text)
