"""Converts HTTP headers and gRPC metadata on their way between a client and a replica."""

import re
from collections.abc import Iterable

from kais.transport import receipt
from kais.v1.executor_pb2 import Header

Metadata = list[tuple[str, str | bytes]]

_OURS = {receipt.TOKEN, receipt.SERVICE, receipt.DEADLINE, receipt.TARGET, receipt.CAUSE, receipt.RECEIPT}
_HOP_BY_HOP = {"connection", "keep-alive", "te", "trailer", "transfer-encoding", "upgrade", "expect"}
_HOP_BY_HOP |= {"proxy-authenticate", "proxy-authorization", "proxy-connection"}
_DROPPED = frozenset({*_OURS, receipt.REQUEST_ID, *_HOP_BY_HOP})
_GRPC_OWN = frozenset(
    {"host", "user-agent", "content-type", "content-length", "grpc-timeout", "grpc-status", "grpc-message"}
    | {"grpc-encoding", "grpc-accept-encoding", "grpc-internal-encoding-request"}
)
_METADATA_NAME, _METADATA_TEXT = re.compile(r"[0-9a-z_.-]+"), re.compile(rb"[ -~]*")
_CONTROL = re.compile(rb"[\x00-\x08\x0a-\x1f\x7f]")


def from_http(raw: Iterable[tuple[bytes, bytes]]) -> list[Header]:
    found = [(name.decode("latin-1"), value) for name, value in raw]
    listed = b",".join(value for name, value in found if name.lower() == "connection").decode("latin-1").lower()
    dropped = _DROPPED.union(word.strip() for word in listed.split(","))
    return [Header(name=name, value=value) for name, value in found if name.lower() not in dropped]


def to_http(headers: Iterable[Header]) -> list[tuple[str, str]]:
    """A repeated name keeps its first spelling, or aiohttp's client would take the second for a replacement."""
    spellings: dict[str, str] = {}
    return [
        (spellings.setdefault(header.name.lower(), header.name), as_text(header.value))
        for header in headers
        if not _CONTROL.search(header.value)
    ]


def from_grpc(metadata: Iterable[tuple[str, str | bytes]] | None) -> list[Header]:
    return [
        Header(name=name, value=value.encode() if isinstance(value, str) else value)
        for name, value in metadata or ()
        if name not in _DROPPED and name not in _GRPC_OWN
    ]


def to_grpc(headers: Iterable[Header]) -> Metadata:
    """What metadata cannot hold is left out."""
    metadata: Metadata = []
    for header in headers:
        name, value = header.name.lower(), header.value
        if name not in _GRPC_OWN and _METADATA_NAME.fullmatch(name):
            if name.endswith("-bin"):
                metadata.append((name, value))
            elif _METADATA_TEXT.fullmatch(value):
                metadata.append((name, value.decode()))
    return metadata


def as_text(value: bytes) -> str:
    """aiohttp writes only UTF-8, so a header in the older Latin-1 keeps its letters but not its bytes."""
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")
