"""Calls replicas that speak gRPC. Messages pass as bytes, so no schema is needed."""

import asyncio
from collections.abc import Awaitable, Collection
from typing import Any

import grpc

from kais.runtime.tasks import Tasks, is_cancelling
from kais.transport.channels import connect
from kais.transport.headers import from_grpc, to_grpc
from kais.transport.options import MOST_METADATA, plain_channel_options
from kais.transport.receipt import REQUEST_ID
from kais.v1.executor_pb2 import (
    ENDING_ANSWERED,
    ENDING_LATE,
    ENDING_LOST,
    ENDING_REFUSED,
    ENDING_TOO_LARGE,
    ExecuteRequest,
    ExecuteResponse,
)

STATUS_SECONDS = 1.0  # a unary method's status follows its message at once
CONNECT_SECONDS = CLOSE_SECONDS = 2.0
DEADLINE_SLACK = 0.01  # gRPC rounds a deadline
PROOF = 100  # answers of one message, in a row, after which a method is taken to be unary
MOST_METHODS = 256  # remembered for each replica


class GrpcReplicas:
    """Keeps a channel to each gRPC replica, and makes calls on it."""

    def __init__(self) -> None:
        self._replicas: dict[str, _Replica] = {}
        self._closing = Tasks()

    def keep_only(self, addresses: Collection[str]) -> None:
        for address in self._replicas.keys() - addresses:
            self._closing.spawn(self._replicas.pop(address).channel.close(CLOSE_SECONDS))

    async def close(self) -> None:
        self.keep_only(())
        await self._closing.wait(2 * CLOSE_SECONDS)

    async def call(self, address: str, request: ExecuteRequest, deadline: float, limit: int) -> ExecuteResponse:
        if address not in self._replicas:
            self._replicas[address] = _Replica(address, limit)
        channel, method = self._replicas[address].channel, self._replicas[address].method(request.path)
        if not await connect(channel, CONNECT_SECONDS):
            return ExecuteResponse(ending=ENDING_REFUSED, detail="its replica accepts no connection")
        call, answer = method.start(request, deadline)
        try:
            if (payload := await method.watch(answer)) is None:
                detail = f"{request.path} streams its answer, and KaiS schedules only unary calls"
                return ExecuteResponse(
                    ending=ENDING_ANSWERED, status=_number(grpc.StatusCode.UNIMPLEMENTED), detail=detail
                )
            headers, trailers = await call.initial_metadata(), await call.trailing_metadata()
            return ExecuteResponse(
                ending=ENDING_ANSWERED, payload=payload, headers=from_grpc(headers), trailers=from_grpc(trailers)
            )
        except grpc.aio.AioRpcError as error:
            return _failure(error, channel, (call.time_remaining() or 0.0) < DEADLINE_SLACK, limit)
        except asyncio.CancelledError:
            if is_cancelling():
                raise
            return ExecuteResponse(ending=ENDING_LOST, detail="its replica was removed")
        finally:
            call.cancel()


class _Replica:
    def __init__(self, address: str, limit: int) -> None:
        options = [*plain_channel_options(limit), ("grpc.max_metadata_size", MOST_METADATA)]
        self.channel = grpc.aio.insecure_channel(f"dns:///{address}", options)
        self._methods: dict[str, _Method] = {}

    def method(self, path: str) -> "_Method":
        if path not in self._methods:
            if len(self._methods) >= MOST_METHODS:
                self._methods.clear()
            self._methods[path] = _Method(self.channel, path)
        return self._methods[path]


class _Method:
    """A unary call is the cheaper, but on a stream it hangs. So a method is first called as a stream."""

    def __init__(self, channel: grpc.aio.Channel, path: str) -> None:
        self._unary: grpc.aio.UnaryUnaryMultiCallable = channel.unary_unary(path)
        self._stream: grpc.aio.UnaryStreamMultiCallable = channel.unary_stream(path)
        self._proof = 0

    def start(self, request: ExecuteRequest, deadline: float) -> tuple[Any, Awaitable[bytes | None]]:
        """The call, and its only message."""
        metadata = (*to_grpc(request.headers), (REQUEST_ID, request.id))
        if self._proof >= PROOF:
            return (call := self._unary(request.payload, timeout=deadline, metadata=metadata)), call
        return (stream := self._stream(request.payload, timeout=deadline, metadata=metadata)), _only_message(stream)

    async def watch(self, answer: Awaitable[bytes | None]) -> bytes | None:
        """Any other end than one message, a hang above all, puts the method in doubt again."""
        message = None
        try:
            return (message := await answer)
        finally:
            self._proof = 0 if message is None else self._proof + 1


async def _only_message(call: grpc.aio.UnaryStreamCall) -> bytes | None:
    """None if the method gives no message, several, or one and then no status."""
    first = await call.read()
    if not isinstance(first, bytes):
        return None
    try:
        async with asyncio.timeout(STATUS_SECONDS):
            return first if await call.read() is grpc.aio.EOF else None
    except TimeoutError:
        return None


def _failure(error: grpc.aio.AioRpcError, channel: grpc.aio.Channel, overdue: bool, limit: int) -> ExecuteResponse:
    """Tell what gRPC itself raised from what the service answered."""
    code, detail = error.code(), error.details() or ""
    if overdue and code in (grpc.StatusCode.DEADLINE_EXCEEDED, grpc.StatusCode.CANCELLED):
        return ExecuteResponse(ending=ENDING_LATE)
    if code == grpc.StatusCode.UNAVAILABLE and channel.get_state() != grpc.ChannelConnectivity.READY:
        return ExecuteResponse(ending=ENDING_LOST, detail="its replica broke off")
    if code == grpc.StatusCode.RESOURCE_EXHAUSTED and "CLIENT: Received message larger than max" in detail:
        return ExecuteResponse(ending=ENDING_TOO_LARGE, detail=f"its answer is over the limit of {limit} bytes")
    return ExecuteResponse(
        ending=ENDING_ANSWERED,
        status=_number(code),
        detail=detail,
        headers=from_grpc(error.initial_metadata()),
        trailers=from_grpc(error.trailing_metadata()),
    )


def _number(code: grpc.StatusCode) -> int:
    return code.value[0]
