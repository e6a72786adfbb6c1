"""Accepts a listener's connections, up to a limit, with TLS where the cluster has credentials."""

import asyncio
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from kais.runtime.context import Role, join_address
from kais.runtime.tasks import Tasks
from kais.transport.options import MOST_CONNECTIONS
from kais.transport.servers import claim_port
from kais.transport.sockets import Socket
from kais_dispatcher.exchange import Client
from kais_dispatcher.listeners.forwarding import Peer
from kais_dispatcher.listeners.ingress import Ingress
from kais_dispatcher.request import InboundRequest

STOP_SECONDS = 2.0
KEEPALIVE = {"TCP_KEEPIDLE": 15, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 3}  # finds a client that has vanished in 30 s

Serve = Callable[[InboundRequest, Client], Awaitable[None]]


class Port:
    """Owns a listener's socket, its connections and their tasks. A subclass makes the connections."""

    role: Role
    alpn: str

    def __init__(self, ingress: Ingress, serve: Serve) -> None:
        self.address = ""
        self.tasks = Tasks()
        self._ingress, self._serve = ingress, serve
        self._connections: set[Any] = set()
        self._server: asyncio.Server | None = None

    async def start(self) -> None:
        context = self._ingress.context
        port = claim_port(context, self.role)
        tls = context.credentials.for_https(self.alpn) if context.credentials and self._ingress.guarded else None
        family = socket.AF_INET6 if ":" in context.listen else socket.AF_INET
        listening = socket.create_server((context.listen, port), family=family, dualstack_ipv6=context.listen == "::")
        self.address = join_address(context.advertise, listening.getsockname()[1])
        loop = asyncio.get_running_loop()
        self._server = await loop.create_server(self._connection, sock=listening, ssl=tls, backlog=1024)

    async def stop(self) -> None:
        """Give what is still being written a moment, and then close everything."""
        if self._server is None:
            return
        self._server.close()
        self._server = None
        for connection in list(self._connections):
            connection.retire()
        with suppress(TimeoutError):
            async with asyncio.timeout(STOP_SECONDS):
                while self._connections:
                    await asyncio.sleep(0.01)
        for connection in list(self._connections):
            connection.reset()
        await self.tasks.close()

    def accept(self, connection: Socket) -> Peer:
        """Count a new connection until `forget`, or close it if there are too many."""
        transport = connection.transport
        if len(self._connections) >= MOST_CONNECTIONS or self._server is None:
            connection.close()
        else:
            self._connections.add(connection)
            with suppress(OSError, AttributeError):
                raw = transport.get_extra_info("socket")
                raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                raw.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
                for option, value in KEEPALIVE.items():
                    raw.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
        address = (transport.get_extra_info("peername") or ("unknown",))[0]
        return Peer(address.removeprefix("::ffff:").encode(), b"https" if self._ingress.guarded else b"http")

    def forget(self, connection: Socket) -> None:
        self._connections.discard(connection)

    def _connection(self) -> Socket:
        raise NotImplementedError
