"""Tells a replica who its client is, and keeps its redirects and cookies under the prefix that the client used."""

import ipaddress
import re
from functools import lru_cache
from typing import NamedTuple

from kais.transport.headers import FORWARDING
from kais.transport.sockets import Socket

_POINTING = re.compile(rb"(?im)^(location|set-cookie): ([^\r]*)")
_URL = re.compile(rb"(?:(?:https?:)?//([^/?#]*))?(.*)", re.IGNORECASE | re.DOTALL)
_COOKIE_PATH = re.compile(rb"(;\s*path\s*=\s*)(/[^;]*)", re.IGNORECASE)
_PORT = re.compile(rb"(.*?)(?::(\d*))?", re.DOTALL)


class Origin(NamedTuple):
    """Says where a request came from, and by what URL its client knows the service."""

    clients: bytes  # the nearest last
    scheme: bytes
    host: bytes
    prefix: bytes
    forwarded: bytes = b""

    def headers(self, version: bytes) -> bytes:
        block = b"X-Forwarded-For: %b\r\nX-Forwarded-Proto: %b\r\n" % (self.clients, self.scheme)
        if self.host:
            block += b"X-Forwarded-Host: %b\r\n" % self.host
        if self.prefix:
            block += b"X-Forwarded-Prefix: %b\r\n" % self.prefix
        if self.forwarded:
            block += b"Forwarded: %b\r\n" % self.forwarded
        return block + b"Via: %b kais\r\n" % version


def origin_of(
    connection: Socket, sent: dict[bytes, bytes], host: bytes, prefix: bytes, trusted: tuple[str, ...]
) -> Origin:
    """`sent` holds the client's own forwarding headers, which are believed only from the `trusted` networks."""
    address, scheme = connection.peer, b"https" if connection.secure else b"http"
    if not trusted or FORWARDING.isdisjoint(sent) or not _is_within(address, trusted):
        return Origin(address, scheme, host, prefix)
    earlier = sent.get(b"x-forwarded-for")
    return Origin(
        earlier + b", " + address if earlier else address,
        sent.get(b"x-forwarded-proto") or scheme,
        sent.get(b"x-forwarded-host") or host,
        sent.get(b"x-forwarded-prefix", b"").rstrip(b"/") + prefix,
        sent.get(b"forwarded", b""),
    )


def under_prefix(headers: bytes, origin: Origin, prefix: bytes, host: bytes, replica: str, port: int | None) -> bytes:
    """Rewrite an answer's `Location` and its cookies' paths.

    `prefix` and `host` are those that this eAP was asked with. `replica` and `port` are where the service listens.
    """

    def rewritten(match: re.Match[bytes]) -> bytes:
        name, value = match.groups()
        if name.lower() == b"set-cookie":
            if value[:7].lower() == b"__host-":  # a browser takes such a cookie only with the path /
                return match[0]
            return name + b": " + _COOKIE_PATH.sub(lambda found: found[1] + prefixed(found[2]), value)
        authority, path = _groups(_URL, value)
        if authority is None:
            return name + b": " + (prefixed(path) if path.startswith(b"/") else value)
        if not _is_service(authority.lower(), (host, origin.host), replica.encode(), port):
            return match[0]
        path = prefixed(path if path.startswith(b"/") else b"/" + path)
        scheme, public = (each.partition(b",")[0].strip() for each in (origin.scheme, origin.host))
        secure = value[:6].lower() == b"https:"  # the service may be sending its client to TLS on purpose
        return name + b": " + (b"%b://%b%b" % (b"https" if secure else scheme, public, path) if public else path)

    def prefixed(path: bytes) -> bytes:
        return path if _is_under(path, origin.prefix) or _is_under(path, prefix) else origin.prefix + path

    return _POINTING.sub(rewritten, headers)


def _is_under(path: bytes, prefix: bytes) -> bool:
    return path.startswith(prefix) and path[len(prefix) : len(prefix) + 1] in b"/?# "


def _is_service(authority: bytes, hosts: tuple[bytes, ...], replica: bytes, port: int | None) -> bool:
    """A server names itself by the `Host` that it was given, or by that name with its own port, or by its address."""
    name, given = _groups(_PORT, authority)
    own_ports = (replica.rpartition(b":")[2], b"%d" % (port or 0))
    for host in hosts:
        host_name, host_port = _groups(_PORT, host.lower())
        if name == host_name and (given == host_port or (given or b"80") in (*own_ports, host_port or b"80")):
            return True
    return authority == replica


def _groups(pattern: re.Pattern[bytes], text: bytes) -> tuple:
    match = pattern.fullmatch(text)
    assert match  # each of these patterns matches any text
    return match.groups()


@lru_cache(maxsize=4096)
def _is_within(address: bytes, networks: tuple[str, ...]) -> bool:
    try:
        found = ipaddress.ip_address(address.decode())
    except ValueError:
        return False
    return any(found in ipaddress.ip_network(network) for network in networks)
