"""Serialises messages with large payloads.

Protobuf would copy one three times on its way into a message and out as bytes.
"""

from google.protobuf.message import Message

LENGTH_DELIMITED = 2


def before_payload(message: Message, size: int) -> bytes:
    """Give the message's bytes up to those of a field `payload` of that size. Fields may come in any order."""
    tag = message.DESCRIPTOR.fields_by_name["payload"].number << 3 | LENGTH_DELIMITED
    return message.SerializeToString() + _varints(tag, size)


def _varints(*numbers: int) -> bytearray:
    encoded = bytearray()
    for number in numbers:
        while number > 0x7F:
            encoded.append(number & 0x7F | 0x80)
            number >>= 7
        encoded.append(number)
    return encoded
