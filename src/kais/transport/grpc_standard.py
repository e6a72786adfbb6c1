"""Answers gRPC's health checks and reflection, on a port that grpcio does not serve."""

from google.protobuf.message import DecodeError
from grpc import StatusCode
from grpc_health.v1 import health
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_reflection.v1alpha import reflection
from grpc_reflection.v1alpha.reflection_pb2 import ServerReflectionRequest

from kais.runtime.notifier import Notifier
from kais.transport.grpc_server import ServerCall
from kais.transport.grpc_wire import MessageError, messages_of
from kais.transport.http2 import WINDOW

CHECK, WATCH = (f"/{health.SERVICE_NAME}/{name}".encode() for name in ("Check", "Watch"))
REFLECT = f"/{reflection.SERVICE_NAME}/ServerReflectionInfo".encode()
LARGEST_MESSAGE = 16 * 2**10


class StandardServices:
    """Serves health and reflection for the services in `names`."""

    def __init__(self, *names: str) -> None:
        self.names, self.serving = list(names), False
        self._changed, self._ended = Notifier(), False

    def set_serving(self, serving: bool) -> None:
        self.serving = serving
        self._changed.notify()

    def end_watches(self) -> None:
        self._ended = True
        self._changed.notify()

    async def serve(self, call: ServerCall) -> None:
        messages = messages_of(call, LARGEST_MESSAGE, WINDOW)
        try:
            if call.method == REFLECT:
                servicer = reflection.aio.ReflectionServicer(
                    [*self.names, health.SERVICE_NAME, reflection.SERVICE_NAME]
                )
                requests = (ServerReflectionRequest.FromString(message) async for message in messages)
                async for response in servicer.ServerReflectionInfo(requests, None):
                    await call.send_message(response.SerializeToString())
                call.finish()
            elif call.method in (CHECK, WATCH):
                name = HealthCheckRequest.FromString(await anext(messages, b"")).service
                await (self._check if call.method == CHECK else self._watch)(name, call)
            else:
                call.finish(StatusCode.UNIMPLEMENTED, "there is no such method")
        except (DecodeError, MessageError):
            call.finish(StatusCode.INVALID_ARGUMENT, "its message is not of this method's type")

    async def _check(self, name: str, call: ServerCall) -> None:
        if known := name in ("", *self.names):
            await call.send_message(self._status(name))
        call.finish(StatusCode.OK if known else StatusCode.NOT_FOUND)

    async def _watch(self, name: str, call: ServerCall) -> None:
        told = None
        while not self._ended:
            if (status := self._status(name)) == told:
                await self._changed.wait()
            else:
                await call.send_message(told := status)
        call.finish(StatusCode.UNAVAILABLE, "it has shut down")

    def _status(self, name: str) -> bytes:
        status = HealthCheckResponse.SERVING if self.serving else HealthCheckResponse.NOT_SERVING
        known = name in ("", *self.names)
        return HealthCheckResponse(status=status if known else HealthCheckResponse.SERVICE_UNKNOWN).SerializeToString()
