"""Pools the streams to executors, as opening one costs more than all else that a request needs."""

import asyncio
from collections import defaultdict, deque
from time import monotonic

import grpc

from kais.runtime.context import Role, ServiceContext
from kais.runtime.tasks import is_cancelling
from kais.transport.channels import Channels, connect
from kais.v1.executor_pb2 import ExecuteResponse

EXECUTE = "/kais.v1.ExecutorService/Execute"
KEEP_IDLE = 5.0  # seconds

Stream = grpc.aio.StreamStreamCall


class BrokenStreamError(Exception):
    """The request may have arrived, and no response did."""


class StreamPool:
    """Keeps idle streams for the next requests.

    A stream carries one request at a time, so none waits behind another, and closing it cancels that one alone.
    """

    def __init__(self, context: ServiceContext) -> None:
        self._channels = Channels(context)
        self._known: set[str] = set()
        self._idle: defaultdict[grpc.aio.Channel, deque[tuple[float, Stream]]] = defaultdict(deque)  # the oldest first

    def maintain(self, executors: dict[str, str]) -> None:
        """Connect ahead, so that no request pays for a handshake, and close what is not used."""
        for gone in self._known - executors.keys():
            self._channels.forget(Role.EXECUTOR, gone)
        self._known = set(executors)
        for target, address in executors.items():
            self._channels.channel(Role.EXECUTOR, target, address).get_state(try_to_connect=True)
        for channel, idle in list(self._idle.items()):
            while idle and monotonic() - idle[0][0] > KEEP_IDLE:
                idle.popleft()[1].cancel()
            if not idle:
                del self._idle[channel]

    async def close(self) -> None:
        await self._channels.close()

    async def reach(self, target: str, address: str, seconds: float) -> grpc.aio.Channel | None:
        """None if it cannot be reached. Nothing has been sent, so the request may go elsewhere."""
        channel = self._channels.channel(Role.EXECUTOR, target, address)
        return channel if await connect(channel, seconds) else None

    async def exchange(self, channel: grpc.aio.Channel, request: bytes) -> ExecuteResponse:
        """`request` is an ExecuteRequest. The caller keeps the deadline, by cancelling."""
        stream = self._take(channel)
        try:
            await stream.write(request)
            response = await stream.read()
        except (grpc.aio.AioRpcError, asyncio.InvalidStateError, asyncio.CancelledError):
            stream.cancel()
            if is_cancelling():
                raise asyncio.CancelledError from None
            response = None
        if not isinstance(response, ExecuteResponse):
            raise BrokenStreamError(f"the call to its executor ended with {(await stream.code()).name}")
        self._idle[channel].append((monotonic(), stream))
        return response

    def _take(self, channel: grpc.aio.Channel) -> Stream:
        idle = self._idle[channel]
        while idle:
            if not (stream := idle.pop()[1]).done():
                return stream
        return channel.stream_stream(EXECUTE, response_deserializer=ExecuteResponse.FromString)()
