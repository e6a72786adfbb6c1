"""Answers gRPC's health checks and reflection on the listener's own port."""

from collections.abc import AsyncIterator

from google.protobuf.message import DecodeError, Message
from grpc import StatusCode
from grpc_health.v1 import health
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_reflection.v1alpha import reflection
from grpc_reflection.v1alpha.reflection_pb2 import ServerReflectionRequest

from kais.runtime.notifier import Notifier
from kais.transport import grpc_wire
from kais.transport.grpc_wire import PREFIX
from kais_dispatcher.listeners.grpc_client import GrpcClient
from kais_dispatcher.listeners.grpc_connection import GrpcCall

CHECK, WATCH = (f"/{health.SERVICE_NAME}/{name}".encode() for name in ("Check", "Watch"))
REFLECT = f"/{reflection.SERVICE_NAME}/ServerReflectionInfo".encode()
LARGEST_MESSAGE = 16 * 2**10


class StandardServices:
    """Serves health and reflection for the service `name`. Neither needs the token."""

    def __init__(self, name: str) -> None:
        self.serving = False
        self._name, self._changed, self._ended = name, Notifier(), False
        self._reflection = reflection.aio.ReflectionServicer([name, health.SERVICE_NAME, reflection.SERVICE_NAME])

    def set_serving(self, serving: bool) -> None:
        self.serving = serving
        self._changed.notify()

    def end_watches(self) -> None:
        self._ended = True
        self._changed.notify()

    async def serve(self, method: bytes, call: GrpcCall, client: GrpcClient) -> None:
        try:
            if method == REFLECT:
                requests = (ServerReflectionRequest.FromString(message) async for message in _messages(call))
                async for response in self._reflection.ServerReflectionInfo(requests, None):
                    await _send(client, response)
                client.abort(StatusCode.OK, "")
            elif method in (CHECK, WATCH):
                name = HealthCheckRequest.FromString(await anext(_messages(call), b"")).service
                await (self._check if method == CHECK else self._watch)(name, client)
            else:
                client.abort(StatusCode.UNIMPLEMENTED, "Method not found!")
        except DecodeError:
            raise grpc_wire.MessageError("its message is not of this method's type") from None

    async def _check(self, name: str, client: GrpcClient) -> None:
        if name in ("", self._name):
            await _send(client, self._status(name))
        client.abort(StatusCode.OK if name in ("", self._name) else StatusCode.NOT_FOUND, "")

    async def _watch(self, name: str, client: GrpcClient) -> None:
        told = None
        while not self._ended:
            if (status := self._status(name)) == told:
                await self._changed.wait()
            else:
                await _send(client, told := status)
        client.abort(StatusCode.UNAVAILABLE, "this eAP has shut down")

    def _status(self, name: str) -> HealthCheckResponse:
        if name not in ("", self._name):
            return HealthCheckResponse(status=HealthCheckResponse.SERVICE_UNKNOWN)
        return HealthCheckResponse(
            status=HealthCheckResponse.SERVING if self.serving else HealthCheckResponse.NOT_SERVING
        )


async def _send(client: GrpcClient, message: Message) -> None:
    data = message.SerializeToString()
    await client.send(grpc_wire.prefix(len(data)) + data)


async def _messages(call: GrpcCall) -> AsyncIterator[bytes]:
    held = b""
    while type(piece := await call.receive()) is bytes:
        call.grant(len(piece))
        held += piece
        while len(held) >= PREFIX:
            if (size := PREFIX + int.from_bytes(held[1:PREFIX])) > LARGEST_MESSAGE:
                raise grpc_wire.MessageError(f"its message is over {LARGEST_MESSAGE} bytes")
            if len(held) < size:
                break
            yield grpc_wire.messages_in([held[:size]], LARGEST_MESSAGE, most=1)[0]
            held = held[size:]
