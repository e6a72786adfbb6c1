"""Issues a cluster's certificates and its clients' token."""

import ipaddress
import secrets
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from kais.cluster.model import CLOUD_NAME, Cluster
from kais.errors import InputError
from kais.security.tls import ANY_HOST, AUTHORITY, CERTIFICATE, KEY, TOKEN, Identity, Tier
from kais.storage import write_atomically

AUTHORITY_KEY = "ca.key"
OPERATOR_FOLDER, ANY_NODE_FOLDER = "_operator", "_any-node"  # no host has such a name
DAYS = 365
AUTHORITY_DAYS = 3650
CLOCK_SLACK = timedelta(days=1)


def issue_all(
    cluster: Cluster, folder: Path, names: Sequence[str] = (), days: float = DAYS, any_node: bool = False
) -> list[Path]:
    """Write a folder for each host and one for the operator, and return them. The authority and the token are kept.

    `names` are further host names or addresses by which clients reach the eAPs and the dashboard.
    """
    holders = {CLOUD_NAME: Identity(Tier.CLOUD, CLOUD_NAME), OPERATOR_FOLDER: Identity(Tier.OPERATOR, "operator")}
    holders |= {eap: Identity(Tier.EAP, eap) for eap in cluster.eaps}
    holders |= {node.name: Identity(Tier.NODE, node.name) for node in cluster.nodes}
    if any_node:
        holders[ANY_NODE_FOLDER] = Identity(Tier.NODE, ANY_HOST)
    authority = Authority(folder)
    for name, identity in holders.items():
        authority.issue(identity, folder / name, names, days)
    return [folder / name for name in holders]


class Authority:
    """Signs certificates as the authority in `folder`, which is made if it is not there."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not (folder / AUTHORITY).exists():
            _make_authority(folder)
        if not (folder / TOKEN).exists():
            write_atomically(folder / TOKEN, secrets.token_urlsafe(32), mode=0o600)
        try:
            self._certificate = x509.load_pem_x509_certificate((folder / AUTHORITY).read_bytes())
            key = serialization.load_pem_private_key((folder / AUTHORITY_KEY).read_bytes(), None)
        except (OSError, TypeError, ValueError) as error:
            raise InputError(f"{folder}: {AUTHORITY} and {AUTHORITY_KEY} are not an authority: {error}") from error
        if not isinstance(key, ec.EllipticCurvePrivateKey) or key.public_key() != self._certificate.public_key():
            raise InputError(f"{folder}: {AUTHORITY_KEY} is not the elliptic-curve key of {AUTHORITY}")
        self._key, self._token = key, (folder / TOKEN).read_bytes()

    def issue(self, identity: Identity, folder: Path, names: Sequence[str] = (), days: float = DAYS) -> None:
        key = ec.generate_private_key(ec.SECP256R1())
        known_as = [x509.UniformResourceIdentifier(identity.uri), x509.DNSName(identity.tier.server_name)]
        if identity.tier in (Tier.EAP, Tier.CLOUD):  # for the listeners and the dashboard
            known_as += _alternative_names(["localhost", "127.0.0.1", "::1", *names])
        uses = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
        certificate = (
            _draft(_subject(f"KaiS {identity.tier}"), self._certificate.subject, key, days)
            .add_extension(x509.SubjectAlternativeName(known_as), critical=False)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
            .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()), critical=False)
            .sign(self._key, hashes.SHA256())
        )
        folder.mkdir(parents=True, exist_ok=True)
        write_atomically(folder / AUTHORITY, self._certificate.public_bytes(serialization.Encoding.PEM))
        _write_pair(key, folder / KEY, certificate, folder / CERTIFICATE)
        if identity.tier in (Tier.EAP, Tier.CLOUD, Tier.OPERATOR):
            write_atomically(folder / TOKEN, self._token, mode=0o600)


def _make_authority(folder: Path) -> None:
    key, subject = ec.generate_private_key(ec.SECP256R1()), _subject(f"KaiS authority {secrets.token_hex(4)}")
    signs_certificates = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
    certificate = (
        _draft(subject, subject, key, AUTHORITY_DAYS)
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(signs_certificates, critical=True)
        .sign(key, hashes.SHA256())
    )
    _write_pair(key, folder / AUTHORITY_KEY, certificate, folder / AUTHORITY)


def _draft(
    subject: x509.Name, issuer: x509.Name, key: ec.EllipticCurvePrivateKey, days: float
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    return x509.CertificateBuilder(
        issuer, subject, key.public_key(), x509.random_serial_number(), now - CLOCK_SLACK, now + timedelta(days=days)
    ).add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)


def _subject(name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])


def _alternative_names(names: Iterable[str]) -> list[x509.GeneralName]:
    found: list[x509.GeneralName] = []
    for name in names:
        try:
            found.append(x509.IPAddress(ipaddress.ip_address(name)))
        except ValueError:
            if not (name and name.isascii() and all(c.isalnum() or c in "-.*_" for c in name)):
                raise InputError(f"{name!r} is neither a host name nor an address") from None
            found.append(x509.DNSName(name))
    return found


def _write_pair(key: ec.EllipticCurvePrivateKey, key_file: Path, certificate: x509.Certificate, file: Path) -> None:
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    write_atomically(key_file, secret, mode=0o600)
    write_atomically(file, certificate.public_bytes(pem))
