"""Calls replicas that speak gRPC. A call of any kind passes as bytes, so no schema is needed."""

import asyncio
from collections import defaultdict
from collections.abc import Collection, Sequence

from kais.transport import grpc_wire
from kais.transport.events import AnswerHead, End, RequestHead, lost
from kais.transport.headers import REQUEST_ID, Fields, as_fields, metadata
from kais.transport.http2 import Http2Connection, Http2Stream
from kais.v1.executor_pb2 import ENDING_REFUSED, KIND_CALL
from kais_executor.connections import CONNECT_SECONDS, connect

UNAVAILABLE = b"14"
LAST_STREAM = 2**31 - 1024  # a connection runs out of numbers


class GrpcReplicas:
    """Keeps a connection to each gRPC replica, or several where it limits the calls on one."""

    def __init__(self) -> None:
        self._connections: defaultdict[str, list[Http2Connection]] = defaultdict(list)
        self._connecting: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)

    def keep_only(self, addresses: Collection[str]) -> None:
        for address in self._connections.keys() - addresses:
            self._connecting.pop(address, None)
            for connection in self._connections.pop(address):
                connection.retire()

    async def call(
        self, address: str, request: RequestHead, first: Sequence[bytes], end: End | None, seconds: float
    ) -> "_Call":
        """Send the head, the `first` pieces of the body and perhaps its end. An OSError says that none was sent."""
        connection = self._with_room(address) or await self._connect(address)
        fields: Fields = [(b":method", b"POST"), (b":scheme", b"http"), (b":path", request.path)]
        fields += (b":authority", address.encode()), (b"te", b"trailers"), (b"content-type", grpc_wire.CONTENT_TYPE)
        if request.kind != KIND_CALL and not request.open:
            fields.append((b"grpc-timeout", grpc_wire.write_timeout(seconds)))
        elif request.timeout is not None:
            fields.append((b"grpc-timeout", grpc_wire.write_timeout(request.timeout - request.deadline + seconds)))
        call = _Call(connection, connection.h2.get_next_available_stream_id())
        call.send_fields([*fields, *as_fields(request.headers), (REQUEST_ID, request.id.encode())])
        call.send(*first, *([end] if end and request.size == sum(map(len, first)) else []))
        return call

    def _with_room(self, address: str) -> Http2Connection | None:
        for connection in self._connections[address]:
            h2 = connection.h2
            if h2.highest_outbound_stream_id > LAST_STREAM:
                connection.retire()
            if len(connection.streams) < h2.remote_settings.max_concurrent_streams and not (
                connection.closed or connection.retiring
            ):
                return connection
        return None

    async def _connect(self, address: str) -> Http2Connection:
        async with asyncio.timeout(CONNECT_SECONDS), self._connecting[address]:
            if connection := self._with_room(address):
                return connection
            connection = await connect(address, Http2Connection)
            try:
                await connection.greeted.wait()
            except asyncio.CancelledError:
                connection.close()
                raise
            if connection.closed or connection.retiring or not connection.h2.remote_settings.max_concurrent_streams:
                connection.close()
                raise ConnectionResetError
            self._connections[address] = [*(each for each in self._connections[address] if not each.closed), connection]
            return connection


class _Call(Http2Stream):
    """Holds one call to a replica."""

    _answered = False

    def on_fields(self, fields: Fields, last: bool) -> None:
        block, special = metadata(fields)
        if not self._answered:
            self._answered = True
            if special.get(b":status") != b"200":
                self.put(lost("its replica did not answer in gRPC"))
            self.put(AnswerHead(0, headers=b"" if last else block))
        if last and (code := special.get(b"grpc-status", b"")).isdigit() and len(code) < 3:
            stopped = code == UNAVAILABLE and self.connection.retiring  # by gRPC itself, and not by the service
            self.put(lost("its replica broke off") if stopped else End(trailers=block, status=int(code)))

    def on_end(self) -> None:
        self.put(lost("its replica gave no status"))

    def on_reset(self, refused: bool) -> None:
        unrun = refused and not self._answered
        self.cut(End(ENDING_REFUSED, "its replica takes no new call") if unrun else lost("its replica broke off"))

    def _send_piece(self, piece: bytes) -> None:
        if self.outbox and type(self.outbox[0]) is End:
            self.outbox.popleft()
            self.finished = True
        self.connection.h2.send_data(self.number, piece, self.finished)

    def _send_end(self, end: End) -> None:
        self.finished = True
        self.connection.h2.end_stream(self.number)
        self.connection.flush_soon()
