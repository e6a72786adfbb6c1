from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.events import DataReceived
from hypothesis import given
from hypothesis import strategies as st

from kais.transport.http2_protocol import Http2Protocol

HEAD = [(":method", "POST"), (":scheme", "http"), (":path", "/"), (":authority", "a")]


@given(st.lists(st.tuples(st.binary(min_size=1, max_size=300), st.none() | st.integers(0, 9), st.integers(0, 400))))
def test_the_short_ways_for_data_agree_with_h2_however_frames_are_padded_and_cut(pieces):
    theirs, ours = H2Connection(H2Configuration(client_side=True)), Http2Protocol(client=False)
    for each in theirs, ours:
        each.initiate_connection()
    theirs.send_headers(1, HEAD)
    ours.receive_data(theirs.data_to_send())
    ours.send_headers(1, [(b":status", b"200")])
    for piece, padding, cut in pieces:
        theirs.send_data(1, piece, pad_length=padding)
        wire, found = theirs.data_to_send(), []
        for read in filter(None, (wire[:cut], wire[cut:])):
            plain = ours.receive_plain(read)
            found += [plain[1]] if plain else [e.data for e in ours.receive_data(read) if type(e) is DataReceived]
        ours.send_plain(1, piece)
        echoed = [event.data for event in theirs.receive_data(ours.data_to_send()) if type(event) is DataReceived]
        assert found == echoed == [piece]
        assert ours.remote_flow_control_window(1) == theirs.local_flow_control_window(1)
        assert ours.local_flow_control_window(1) == theirs.remote_flow_control_window(1)
