"""Loads a host's certificate, again whenever it is renewed, and identifies callers by theirs."""

import logging
import ssl
import time
from collections.abc import Iterable
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

import grpc

from kais.errors import InputError

log = logging.getLogger(__name__)

AUTHORITY, CERTIFICATE, KEY, TOKEN = "ca.crt", "tls.crt", "tls.key", "token"
ANY_HOST = "*"  # in a certificate that all nodes share
REREAD = 1.0  # seconds


class Tier(StrEnum):
    """Names the role that a certificate gives. The cloud's is the orchestrator's and the trainer's too."""

    NODE = "node"
    EAP = "eap"
    CLOUD = "cloud"
    OPERATOR = "operator"  # a person at the command line

    @property
    def server_name(self) -> str:
        """Addresses change, so a server is checked for its role's name."""
        return f"{self}.kais.internal"


class Identity(NamedTuple):
    """Says whom a certificate belongs to."""

    tier: Tier
    host: str

    @property
    def uri(self) -> str:
        return f"kais://{self.tier}/{self.host}"


def caller(rpc: grpc.aio.ServicerContext) -> Identity | None:
    """None where the call came without TLS."""
    return identity_in(name.decode() for name in rpc.peer_identities() or ())


def identity_in(names: Iterable[str]) -> Identity | None:
    """`names` are a certificate's alternative names."""
    for name in names:
        if name.startswith("kais://"):
            tier, _, host = name.removeprefix("kais://").partition("/")
            return Identity(Tier(tier), host)
    return None


class Keys(NamedTuple):
    """Holds the contents of a host's credential files."""

    authority: bytes
    certificate: bytes
    key: bytes
    token: str  # empty at a node


class Credentials:
    """Reads the folder that `kais certs` wrote for one host."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._for_link: tuple[Keys, ssl.SSLContext] | None = None
        try:
            self._keys = self._read()
            self._check()
        except OSError as error:
            raise InputError(f"{folder}: no usable certificate ({error}). `kais certs` makes them") from error
        self._read_at = time.monotonic()

    @property
    def keys(self) -> Keys:
        """The same object until the files change. A renewal that is half written is left for the next look."""
        if time.monotonic() - self._read_at > REREAD:
            self._read_at = time.monotonic()
            try:
                if (found := self._read()) != self._keys:
                    self._check()
                    self._keys = found
                    log.info("loaded the renewed credentials in %s", self.folder)
            except OSError as error:
                log.warning("keeping the old credentials, as those in %s are unusable: %s", self.folder, error)
        return self._keys

    @property
    def expiry(self) -> float:
        """As a Unix time. A certificate is of no use past its authority's end."""
        from cryptography import x509

        chain = map(x509.load_pem_x509_certificate, (self.keys.certificate, self.keys.authority))
        return min(each.not_valid_after_utc for each in chain).timestamp()

    def for_channel(self) -> grpc.ChannelCredentials:
        keys = self.keys
        return grpc.ssl_channel_credentials(keys.authority, keys.key, keys.certificate)

    def for_server(self) -> grpc.ServerCredentials:
        loaded = self.keys

        def configuration() -> grpc.ServerCertificateConfiguration:
            return grpc.ssl_server_certificate_configuration([(loaded.key, loaded.certificate)], loaded.authority)

        def renewed() -> grpc.ServerCertificateConfiguration | None:
            """None for no change. gRPC frees the old one at once, which may crash a handshake that is just starting."""
            nonlocal loaded
            before, loaded = loaded, self.keys
            return None if loaded is before else configuration()

        return grpc.dynamic_ssl_server_credentials(configuration(), renewed, True)  # type: ignore[arg-type]

    def for_link(self) -> ssl.SSLContext:
        """For a dispatcher's end of its links. It is the same object until the files change."""
        if self._for_link is None or self._for_link[0] is not self.keys:
            self._for_link = self.keys, self._check("h2", mutual=True, side=ssl.PROTOCOL_TLS_CLIENT)
        return self._for_link[1]

    def for_https(self, protocol: str = "http/1.1", mutual: bool = False) -> ssl.SSLContext:
        """For a port that grpcio does not serve. `protocol` is the one that it offers by ALPN."""
        loaded, context = self.keys, self._check(protocol, mutual)

        def renew(connection: ssl.SSLObject, *_: object) -> None:
            nonlocal loaded, context
            if self.keys is not loaded:
                loaded, context = self.keys, self._check(protocol, mutual)
            connection.context = context

        context.sni_callback = renew
        return context

    def _read(self) -> Keys:
        authority, certificate, key = ((self.folder / name).read_bytes() for name in (AUTHORITY, CERTIFICATE, KEY))
        token = self.folder / TOKEN
        return Keys(authority, certificate, key, token.read_text(errors="replace").strip() if token.exists() else "")

    def _check(self, protocol: str = "h2", mutual: bool = False, side: int = ssl.PROTOCOL_TLS_SERVER) -> ssl.SSLContext:
        """Loading raises unless the files are whole and the key is the certificate's."""
        context = ssl.SSLContext(side)
        context.verify_mode = ssl.CERT_REQUIRED if mutual else ssl.CERT_NONE
        context.set_alpn_protocols([protocol])
        context.load_verify_locations(self.folder / AUTHORITY)
        context.load_cert_chain(self.folder / CERTIFICATE, self.folder / KEY)
        return context
