import pytest

from kais.v1.dispatcher_pb2 import SubmitResponse
from kais_dispatcher.wire import before_payload


@pytest.mark.parametrize("size", [0, 1, 127, 128, 2**14 - 1, 2**14, 2**21])
def test_protobuf_reads_back_the_message_and_its_payload(size):
    payload = b"\xff" * size
    wire = before_payload(SubmitResponse(target="cloud"), size) + payload
    assert SubmitResponse.FromString(wire) == SubmitResponse(payload=payload, target="cloud")
