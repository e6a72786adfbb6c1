"""Two ends of a link, joined in memory."""

import asyncio
from contextlib import asynccontextmanager

from hypothesis import given
from hypothesis import strategies as st

from kais.runtime.budget import Budget, Lease
from kais.transport.events import COMPLETE, PIECE, AnswerHead, RequestHead, pieces_of
from kais.transport.link import BATCH, Link
from kais.v1.executor_pb2 import ENDING_LOST, ENDING_REFUSED


def head(name="", size=0):
    return RequestHead(name, "", 0, b"", b"", b"", b"", size, False, None, 1.0, None, 1.0, 1.0)


class Wire:
    """Takes one batch at a time, and delivers it in the next turn of the loop."""

    def __init__(self, source, sink, batches):
        self.writable, self._source, self._sink, self._batches = True, source, sink, batches

    def write(self, batch):
        self.writable = False
        self._batches.append(batch)
        asyncio.get_running_loop().call_soon(self._deliver, batch)

    def _deliver(self, batch):
        self._sink.read(batch)
        self.writable = True
        self._source.flush()


@asynccontextmanager
async def joined(on_request):
    near, far, batches = Link(print), Link(print, on_request), []
    near.wire, far.wire = Wire(near, far, batches), Wire(far, near, batches)
    async with asyncio.timeout(30):
        yield near, far, batches


async def body_of(stream):
    pieces = []
    while type(event := await stream.receive()) is bytes:
        pieces.append(event)
    assert event.complete
    return b"".join(pieces)


@given(
    st.lists(st.tuples(st.lists(st.binary(max_size=300), max_size=6), st.integers(1, 64), st.booleans()), max_size=6)
)
async def test_each_answer_arrives_whole_and_in_order_whichever_others_stall(cases):
    def answer(request, stream):
        for event in AnswerHead(200), *filter(None, cases[int(request.id)][0]), COMPLETE:
            stream.send(event)

    async with joined(answer) as (near, far, _):
        streams = [near.open(head(str(number)), window) for number, (_, window, _) in enumerate(cases)]
        for stream, (pieces, window, stalls) in zip(streams, cases, strict=True):
            assert await stream.receive() == AnswerHead(200)
            if not stalls:
                stream.slide(window, Lease(Budget(1000), ""))
                assert await body_of(stream) == b"".join(pieces)
        for stream, (_, window, _) in zip(streams, cases, strict=True):
            assert sum(map(len, stream.inbox)) <= window
            stream.close()
        while far.streams:
            await asyncio.sleep(0)
        assert not near.streams


async def test_a_small_request_overtakes_a_large_one_and_those_that_wait_share_a_write():
    arrived = []
    async with joined(lambda _, stream: arrived.append(stream)) as (near, _, batches):
        for size in 40 * PIECE, *[1] * 10:
            stream = near.open(head(size=size), 1)
            for event in *pieces_of(bytes(size)), COMPLETE:
                stream.send(event)
        while len(arrived) < 11:
            await asyncio.sleep(0)
        assert [stream.end for stream in arrived] == [None, *[COMPLETE] * 10]
        assert len(await body_of(arrived[0])) == 40 * PIECE and max(map(len, batches)) < 2 * BATCH


async def test_when_a_link_ends_only_a_request_that_had_left_may_have_run():
    async with joined(lambda *_: None) as (near, far, _):
        sent = near.open(head(), 1)
        while not far.streams:
            await asyncio.sleep(0)
        unsent = near.open(head(), 1)
        near.cut("gone")
        assert [(await stream.receive()).ending for stream in (sent, unsent)] == [ENDING_LOST, ENDING_REFUSED]


async def test_long_heads_count_toward_the_size_of_a_batch():
    async with joined(lambda *_: None) as (near, far, batches):
        for _ in range(300):
            near.open(head()._replace(path=bytes(15_000)), 1)
        while len(far.streams) < 300:
            await asyncio.sleep(0)
        assert max(map(len, batches)) < 2 * BATCH
