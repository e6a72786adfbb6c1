import gzip
import itertools

from hypothesis import given
from hypothesis import strategies as st
from websockets.frames import Frame, Opcode

from kais_dispatcher.causes import RefusedError
from kais_dispatcher.gauges import GrpcGauge, WebSocketGauge

sizes = st.sampled_from([0, 1, 125, 126, 65_535, 65_536, 70_000])
cuts = st.lists(st.integers(1, 9) | st.just(50_000), min_size=1, max_size=8).map(lambda steps: [*steps, 20_000])


def passes(gauge, wire, steps):
    at, steps = 0, itertools.cycle(steps)
    try:
        while at < len(wire):
            gauge.measure(wire[at : (at := at + next(steps))])
    except RefusedError:
        return False
    return True


@given(st.lists(st.tuples(sizes, st.booleans()), max_size=5), sizes.filter(lambda size: size > 100), cuts)
def test_grpc_messages_pass_unless_one_holds_too_much_however_they_are_cut(messages, limit, steps):
    bodies = [(packed, gzip.compress(bytes(size)) if packed else bytes(size)) for size, packed in messages]
    wire = b"".join(bytes([packed]) + len(body).to_bytes(4) + body for packed, body in bodies)
    assert passes(GrpcGauge(limit), wire, steps) == all(size <= limit for size, _ in messages)


@given(st.lists(st.lists(sizes, min_size=1, max_size=3), max_size=4), sizes, st.booleans(), cuts)
def test_a_websockets_message_counts_over_all_its_frames(messages, limit, mask, steps):
    frames = []
    for parts in messages:
        for index, size in enumerate(parts):
            frames.append(Frame(Opcode.CONT if index else Opcode.BINARY, bytes(size), fin=index == len(parts) - 1))
            frames.append(Frame(Opcode.PING, b"between"))
    wire, gauge = (
        b"".join(each.serialize(mask=mask) for each in [*frames, Frame(Opcode.CLOSE, b"")]),
        WebSocketGauge(limit),
    )
    assert passes(gauge, wire, steps) == gauge.closed == all(sum(parts) <= limit for parts in messages)
