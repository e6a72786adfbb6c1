"""Holds a client's HTTP/2 connection, and gives each of its gRPC calls a task."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

from h2.errors import ErrorCodes

from kais.transport.events import End
from kais.transport.grpc_wire import CONTENT_TYPE
from kais.transport.headers import Fields, as_fields, metadata
from kais.transport.http2 import Http2Connection, Http2Stream
from kais_dispatcher.listeners.port import Port

GREETING_SECONDS = 30.0
HEAD: Fields = [(b":status", b"200"), (b"content-type", CONTENT_TYPE)]


class GrpcCall(Http2Stream):
    """Holds one call. Its messages are received from it, and its answer sent. The trailers of an `End` go last."""

    connection: "GrpcConnection"

    def __init__(self, connection: Http2Connection, number: int, fields: Fields) -> None:
        super().__init__(connection, number)
        self.headers, self.special = metadata(fields)
        self.began = False
        self.task: asyncio.Task | None = None

    def begin(self, headers: bytes = b"") -> None:
        self.began = True
        self.send_fields([*HEAD, *as_fields(headers)])

    def on_fields(self, fields: Fields, last: bool) -> None:
        """A gRPC client sends no trailers."""

    def on_reset(self, refused: bool) -> None:
        super().on_reset(refused)
        if self.task:
            self.task.cancel()
            self.task = None

    def _send_end(self, end: End) -> None:
        self.send_fields([*(() if self.began else HEAD), *as_fields(end.trailers)], last=True)

    def _reset_code(self) -> ErrorCodes:
        return ErrorCodes.NO_ERROR if self.finished else ErrorCodes.CANCEL


class GrpcConnection(Http2Connection):
    """Gives each call to `handle`, in a task that is cancelled when its client leaves."""

    def __init__(self, port: Port, handle: Callable[[GrpcCall], Coroutine[Any, Any, None]]) -> None:
        super().__init__(client=False)
        self._port, self._handle = port, handle

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self.peer = self._port.accept(self)
        self._greeting = self.loop.call_later(GREETING_SECONDS, self._expect_greeting)

    def connection_lost(self, error: Exception | None) -> None:
        super().connection_lost(error)
        self._greeting.cancel()
        self._port.forget(self)

    def _expect_greeting(self) -> None:
        if not self.greeted.is_set():
            self.reset()

    def _on_call(self, number: int, fields: Fields) -> None:
        call = GrpcCall(self, number, fields)
        call.task = self._port.tasks.spawn(self._serve(call))

    async def _serve(self, call: GrpcCall) -> None:
        try:
            await self._handle(call)
        finally:
            call.task = None
            call.close()
