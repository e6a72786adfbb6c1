"""Queues one request's events on their way in from a connection and out to it, with flow control."""

import asyncio
from collections import deque

from kais.runtime.budget import Lease
from kais.transport.events import SMALL_PIECE, End, Event

LARGEST_WINDOW = 4 * 2**20  # enough for 160 Mbps where a round trip takes 200 ms


class Stream:
    """Holds one request's two directions. One task receives from it, and one sends.

    Its connection calls `put`. A subclass says how events are sent, and how the peer is given credit.
    """

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.inbox: deque[Event] = deque()
        self.end: End | None = None  # it has arrived, though events before it may not have been received yet
        self._loop = loop
        self._receiver: asyncio.Future[None] | None = None
        self._window = self._taken = 0
        self._lease: Lease | None = None

    def put(self, event: Event) -> None:
        inbox = self.inbox
        if self.end:
            return
        if type(event) is End:
            self.end = event
        elif inbox and type(event) is bytes and type(last := inbox[-1]) is bytes and len(last) < SMALL_PIECE:
            inbox[-1] = last + event
        else:
            inbox.append(event)
        if self._receiver and not self._receiver.done():
            self._receiver.set_result(None)

    async def receive(self) -> Event:
        """Give the next event. After the end, give that again."""
        while not self.inbox:
            if self.end:
                return self.end
            self._receiver = self._loop.create_future()
            await self._receiver
        event = self.inbox.popleft()
        if type(event) is bytes:
            self._received(len(event))
        return event

    def slide(self, window: int, lease: Lease | None = None) -> None:
        """From now on, give credit for what is received. The window widens while `lease` can borrow for it."""
        self._window, self._lease = window, lease
        self._received(0)

    def advance(self, size: int) -> None:
        """Give credit now for so many bytes that have yet to be received."""
        self._taken -= size
        self.grant(size)

    def grant(self, size: int) -> None:
        """Let the peer send so many more bytes."""

    def send(self, event: Event) -> None:
        raise NotImplementedError

    def hurry(self) -> None:
        """Write now, and not at the end of this turn of the loop, as other requests have little to gain from that."""
        raise NotImplementedError

    async def drain(self) -> None:
        """Wait until what has been sent is on its way, or never will be."""
        raise NotImplementedError

    def close(self) -> None:
        """Be done with it. The peer is told if that cuts it short."""
        raise NotImplementedError

    def _received(self, size: int) -> None:
        self._taken += size
        if 0 < self._window <= 2 * self._taken:
            widens = self._lease and self._window < LARGEST_WINDOW and self._lease.borrow(self._window)
            wider = self._window if widens else 0
            self.grant(self._taken + wider)
            self._window, self._taken = self._window + wider, 0


class MultiplexedStream(Stream):
    """Shares its connection with other streams, and so keeps what it sends until it has both credit and its turn."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        super().__init__(loop)
        self.outbox: deque[Event] = deque()
        self.closed = False
        self._sender: asyncio.Future[None] | None = None

    async def drain(self) -> None:
        while self.outbox:
            self._sender = self._loop.create_future()
            await self._sender

    def cut(self, end: End) -> None:
        """The peer or the connection has gone."""
        self.put(end)
        self._shut()

    def _shut(self) -> None:
        self.closed = True
        self.outbox.clear()
        self._wake_sender()

    def _wake_sender(self) -> None:
        if self._sender and not self._sender.done():
            self._sender.set_result(None)

    def _next_piece(self, most: int) -> bytes:
        """Take up to `most` bytes of the data that is next in the outbox."""
        outbox = self.outbox
        pieces: list[bytes] = []
        while most > 0 and outbox and type(piece := outbox[0]) is bytes:
            if len(piece) > most:
                piece, outbox[0] = piece[:most], piece[most:]
            else:
                outbox.popleft()
            pieces.append(piece)
            most -= len(piece)
        return b"".join(pieces)
