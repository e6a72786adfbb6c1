"""Serialises messages with large payloads.

Protobuf would copy one three times on its way into a message and out as bytes.
"""

from google.protobuf.message import Message

LENGTH_DELIMITED = 2


def with_payload(message: Message, payload: bytes) -> bytes:
    """The message's bytes, as if its field `payload` were set. On the wire, fields may come in any order."""
    tag = message.DESCRIPTOR.fields_by_name["payload"].number << 3 | LENGTH_DELIMITED
    return b"".join((message.SerializeToString(), _varints(tag, len(payload)), payload))


def _varints(*numbers: int) -> bytearray:
    encoded = bytearray()
    for number in numbers:
        while number > 0x7F:
            encoded.append(number & 0x7F | 0x80)
            number >>= 7
        encoded.append(number)
    return encoded
