"""Chooses the headers that pass between a client and a replica.

Those that pass are kept as a block: lines of `name: value`, each ended by CR LF, as HTTP/1.1 writes them.
"""

import re
from collections.abc import Iterable

from kais.transport import receipt

Fields = list[tuple[bytes, bytes]]

TOKEN, SERVICE, DEADLINE, RECEIPT = (
    name.encode() for name in (receipt.TOKEN, receipt.SERVICE, receipt.DEADLINE, receipt.RECEIPT)
)
TARGET, CAUSE, REQUEST_ID = (name.encode() for name in (receipt.TARGET, receipt.CAUSE, receipt.REQUEST_ID))
FORWARDING = frozenset(
    {b"forwarded", b"x-forwarded-for", b"x-forwarded-proto", b"x-forwarded-host", b"x-forwarded-prefix"}
)
_OURS = {TOKEN, SERVICE, DEADLINE, RECEIPT, TARGET, CAUSE, REQUEST_ID}
_HOP_BY_HOP = {b"connection", b"keep-alive", b"te", b"transfer-encoding", b"upgrade", b"expect"}
_HOP_BY_HOP |= {b"proxy-authenticate", b"proxy-authorization", b"proxy-connection"}
_REPLACED = frozenset({*_OURS, *_HOP_BY_HOP, *FORWARDING, b"host", b"content-length"})
_NOTED = frozenset({b"content-type", b"location", b"set-cookie", b"date", b"via", b"grpc-encoding"})
_SPECIAL = _REPLACED | _NOTED
_GRPC_REPLACED = _REPLACED | {b"content-type", b"grpc-timeout", b"grpc-status"}
_CODEC = b"application/grpc+"
_PLAIN_CONNECTION = (b"", b"keep-alive", b"close")
_METADATA = re.compile(rb"[0-9a-z_.-]+: [ -~]*")
_CONTROL = re.compile(rb"[\x00-\x08\x0a-\x1f\x7f]")
_ONLY_GRPC = re.compile(rb"(?m)^(?:grpc-(?:encoding|accept-encoding|message)|content-type): .*\n")


def end_to_end(fields: Fields) -> tuple[bytes, dict[bytes, bytes]]:
    """Give the block of the HTTP headers that pass, and those that a proxy must act on, by their names in lower case.

    The parser has already refused any control character. Repeated values are joined by commas.
    """
    passed = []
    special: dict[bytes, bytes] = {}
    for field in fields:
        if (name := field[0].lower()) in _SPECIAL:
            value = field[1].rstrip()
            special[name] = special[name] + b", " + value if name in special else value
            if name in _REPLACED:
                continue
        passed.append(field)
    if (connection := special.get(b"connection", b"")).lower() not in _PLAIN_CONNECTION:
        listed = set(words(connection))
        passed = [field for field in passed if field[0].lower() not in listed]
    return as_block(passed), special


def metadata(fields: Iterable[tuple[bytes, bytes]]) -> tuple[bytes, dict[bytes, bytes]]:
    """Do the same for the fields of a gRPC call, which nothing has checked. What metadata cannot hold is left out."""
    passed = []
    special: dict[bytes, bytes] = {}
    for name, value in fields:
        if (name in _GRPC_REPLACED and not (name == b"content-type" and value.startswith(_CODEC))) or name[:1] == b":":
            if not _CONTROL.search(value):
                special[name] = special[name] + b", " + value if name in special else value
        elif _METADATA.fullmatch(line := name + b": " + value) and b":" not in name:
            passed.append(line + b"\r\n")
            if name in _NOTED:
                special[name] = value
    return b"".join(passed), special


def as_block(fields: Iterable[tuple[bytes, bytes]]) -> bytes:
    return b"".join([b"%b: %b\r\n" % field for field in fields])


def as_fields(block: bytes) -> Fields:
    return [line.partition(b": ")[::2] for line in block.split(b"\r\n")[:-1]]


def as_metadata(block: bytes) -> bytes:
    """Keep those of an HTTP message's headers that gRPC can carry, apart from any that say how gRPC's body is coded."""
    kept = metadata((name.lower(), value) for name, value in as_fields(block))[0]
    return without_coding(kept)


def without_coding(block: bytes) -> bytes:
    """Drop gRPC's own metadata, for a message that has been taken out of its gRPC body."""
    return _ONLY_GRPC.sub(b"", block)


def value_of(block: bytes, name: bytes) -> bytes:
    """Give the value of one entry of metadata, or nothing."""
    return (b"\n" + block).partition(b"\n%b: " % name)[2].partition(b"\r")[0]


def words(value: bytes) -> list[bytes]:
    return [word.strip() for word in value.lower().split(b",")]
