"""Serves the executor's port on our own HTTP/2, as grpcio's threads would double the time that a request takes."""

import logging
from collections.abc import Callable, Collection, Mapping
from typing import Any

from google.protobuf.message import DecodeError
from grpc import StatusCode

from kais.runtime.context import Role, ServiceContext
from kais.security.tls import Tier, identity_in
from kais.transport.grpc_server import ServerCall, ServerConnection
from kais.transport.grpc_standard import StandardServices
from kais.transport.grpc_wire import MessageError, messages_of
from kais.transport.http2 import WINDOW
from kais.transport.ports import Port
from kais.transport.servers import Registration

log = logging.getLogger(__name__)

LARGEST_MESSAGE = 64 * 2**20


class ExecutorServer(Port):
    """Does what `kais.transport.servers.Server` does, for unary methods and those that stream both ways.

    A unary method is given its request, and no context. One that streams is given its `ServerCall`.
    """

    def __init__(self, context: ServiceContext) -> None:
        tls = context.credentials.for_https("h2", mutual=True) if context.credentials else None
        super().__init__(context, Role.EXECUTOR, tls)
        self.health = StandardServices()
        self._methods: dict[bytes, tuple[Any, Collection[Tier]]] = {}

    @property
    def serving(self) -> bool:
        return self.health.serving

    def add(self, register: Callable, servicer: object, callers: Mapping[str, Collection[Tier]]) -> None:
        found = Registration(register, servicer, callers)
        self.health.names.append(found.name)
        for name, method in found.methods.items():
            self._methods[f"/{found.name}/{name}".encode()] = method, callers[name]

    def _connection(self) -> ServerConnection:
        return ServerConnection(self, self._handle)

    async def _handle(self, call: ServerCall) -> None:
        if call.method not in self._methods:
            await self.health.serve(call)
            return
        method, tiers = self._methods[call.method]
        if self._context.credentials and _tier_of(call) not in tiers:
            call.finish(StatusCode.PERMISSION_DENIED, f"only for: {', '.join(sorted(tiers))}")
            return
        try:
            if method.unary_unary:
                request = method.request_deserializer(await anext(messages_of(call, LARGEST_MESSAGE, WINDOW)))
                await call.send_message(method.response_serializer(await method.unary_unary(request, None)))
            else:
                await method.stream_stream(call, None)
            call.finish()
        except (DecodeError, MessageError, StopAsyncIteration):
            call.finish(StatusCode.INVALID_ARGUMENT, "its message is not of this method's type")
        except Exception:
            log.exception("a call failed")
            call.finish(StatusCode.INTERNAL, "the executor failed; see its log")


def _tier_of(call: ServerCall) -> Tier | None:
    certificate = call.connection.transport.get_extra_info("peercert") or {}
    identity = identity_in(name for _, name in certificate.get("subjectAltName", ()))
    return identity and identity.tier
