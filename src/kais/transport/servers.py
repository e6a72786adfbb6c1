"""Runs a service's gRPC server, with health checks, reflection, and a check of each caller's role."""

import inspect
import ipaddress
import socket
from collections.abc import AsyncIterator, Callable, Collection, Mapping
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from kais.errors import InputError, KaisError
from kais.runtime.context import Role, ServiceContext, join_address
from kais.security.tls import ANY_HOST, Tier, caller
from kais.transport.options import message_limit, server_options

EVERYONE = frozenset(Tier)


class Server:
    """Serves one role on a port of its own. Make it inside the event loop, `add` servicers, then `start` it."""

    def __init__(self, context: ServiceContext, role: Role) -> None:
        self.context, self.role = context, role
        self.address = ""  # as the others reach it, once it has started
        self.serving = False
        self._options = server_options(message_limit(context.cluster.max_payload))
        self._handlers: list[grpc.GenericRpcHandler] = []
        self._names: list[str] = []
        self._health = health.aio.HealthServicer()
        self._server: grpc.aio.Server | None = None

    def add(self, register: Callable, servicer: object, callers: Mapping[str, Collection[Tier]]) -> None:
        found = Registration(register, servicer, callers)
        if self.context.credentials:
            found.methods = {name: _guarded(method, callers[name]) for name, method in found.methods.items()}
        self._names.append(found.name)
        self._handlers.append(grpc.method_handlers_generic_handler(found.name, found.methods))

    async def start(self, serving: bool = True) -> None:
        context = self.context
        port = claim_port(context, self.role)
        self._server = server = grpc.aio.server(handlers=self._handlers, options=self._options)
        health_pb2_grpc.add_HealthServicer_to_server(self._health, server)
        reflection.enable_server_reflection([*self._names, health.SERVICE_NAME, reflection.SERVICE_NAME], server)
        address = join_address(context.listen, port)
        try:
            if context.credentials:
                port = server.add_secure_port(address, context.credentials.for_server())
            else:
                port = server.add_insecure_port(address)
        except RuntimeError as error:
            raise KaisError(f"the {self.role} of {context.host} cannot listen on port {port}") from error
        self.address = join_address(context.advertise, port)
        await self.set_serving(serving)
        await server.start()

    async def set_serving(self, serving: bool) -> None:
        self.serving = serving
        status = health_pb2.HealthCheckResponse.SERVING if serving else health_pb2.HealthCheckResponse.NOT_SERVING
        for name in ("", *self._names):
            await self._health.set(name, status)

    async def stop(self, grace: float = 0.0) -> None:
        """Take no new call, and give those under way `grace` seconds."""
        if self._server:
            await self.set_serving(False)
            await self._server.stop(grace)


def claim_port(context: ServiceContext, role: Role) -> int:
    """The port for that role, once it is known to be free and safe to open. gRPC would not say why it is not."""
    port = context.port(role)
    if not (context.credentials or context.insecure or is_loopback(context.listen)):
        raise InputError(f"listening on {context.listen} takes --certs (see `kais certs`), or else --insecure")
    try:
        family = socket.AF_INET6 if ":" in context.listen else socket.AF_INET
        socket.create_server((context.listen, port), family=family).close()
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (while")[0]
        raise KaisError(
            f"the {role} of {context.host} cannot listen on port {port} of {context.listen}: {cause}"
        ) from error
    return port


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


async def require_host(rpc: grpc.aio.ServicerContext, host: str) -> None:
    """Refuse a caller that speaks for another host than its certificate names."""
    if (identity := caller(rpc)) and identity.host not in (host, ANY_HOST):
        await rpc.abort(grpc.StatusCode.PERMISSION_DENIED, f"{identity.host} may not speak for {host}")


class Registration:
    """Stands in for a server, to catch the handlers that generated code adds."""

    name: str
    methods: dict[str, Any]

    def __init__(self, register: Callable, servicer: object, callers: Mapping[str, Collection[Tier]]) -> None:
        """`register` is the stubs' `add_…Servicer_to_server`. `callers` says who may call each method."""
        register(servicer, self)
        if missing := self.methods.keys() - callers.keys():
            raise ValueError(f"{self.name} does not say who may call {', '.join(sorted(missing))}")

    def add_generic_rpc_handlers(self, _: object) -> None:
        pass

    def add_registered_method_handlers(self, name: str, methods: dict[str, Any]) -> None:
        self.name, self.methods = name, methods


def _guarded(method: Any, tiers: Collection[Tier]) -> Any:
    kind = "_".join(
        "stream" if streams else "unary" for streams in (method.request_streaming, method.response_streaming)
    )
    handle = getattr(method, kind)

    async def check(rpc: grpc.aio.ServicerContext) -> None:
        identity = caller(rpc)
        if identity is None or identity.tier not in tiers:
            await rpc.abort(grpc.StatusCode.PERMISSION_DENIED, f"only for: {', '.join(sorted(tiers))}")

    async def answer(request: object, rpc: grpc.aio.ServicerContext) -> object:
        await check(rpc)
        return await handle(request, rpc)

    async def stream(request: object, rpc: grpc.aio.ServicerContext) -> AsyncIterator[object]:
        await check(rpc)
        async for response in handle(request, rpc):
            yield response

    return method._replace(**{kind: stream if inspect.isasyncgenfunction(handle) else answer})
