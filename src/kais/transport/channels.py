"""Opens channels to the other services."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import grpc

from kais.cluster.model import CLOUD_NAME
from kais.runtime.context import Role, ServiceContext
from kais.runtime.tasks import Tasks
from kais.security.tls import Credentials, Keys, Tier
from kais.transport.options import LEAST_MESSAGE_LIMIT, channel_options, message_limit

Stub = TypeVar("Stub")

RECONNECT_AFTER = 2.0  # seconds; a channel that cannot resolve its name backs off for minutes, whatever its options


def open_channel(
    address: str, credentials: Credentials | None = None, tier: Tier = Tier.CLOUD, limit: int = LEAST_MESSAGE_LIMIT
) -> grpc.aio.Channel:
    """One channel, to a server of that tier, for a command. Services use `Channels`."""
    if credentials is None:
        return grpc.aio.insecure_channel(f"dns:///{address}", channel_options(limit))
    options = [*channel_options(limit), ("grpc.ssl_target_name_override", tier.server_name)]
    return grpc.aio.secure_channel(f"dns:///{address}", credentials.for_channel(), options)


async def connect(channel: grpc.aio.Channel, seconds: float) -> bool:
    """Whether the channel is connected, or gets so in time. Asked before a call, it tells that nothing was sent."""
    if (state := channel.get_state(try_to_connect=True)) != grpc.ChannelConnectivity.READY:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while state in (grpc.ChannelConnectivity.IDLE, grpc.ChannelConnectivity.CONNECTING):
                    await channel.wait_for_state_change(state)
                    state = channel.get_state(try_to_connect=True)
    return state == grpc.ChannelConnectivity.READY


@dataclass
class _Connection:
    channel: grpc.aio.Channel
    address: str
    keys: Keys | None
    looked_at: float = field(default_factory=time.monotonic)
    stubs: dict[Callable, Any] = field(default_factory=dict)

    def is_stuck(self) -> bool:
        """An idle channel has lost its connection, and would try its old address, which may now be another peer's."""
        if time.monotonic() - self.looked_at < RECONNECT_AFTER:
            return False
        self.looked_at = time.monotonic()
        return self.channel.get_state() in (grpc.ChannelConnectivity.TRANSIENT_FAILURE, grpc.ChannelConnectivity.IDLE)


class Channels:
    """Keeps one channel per peer. Ask again for each call, as it is replaced when it is stuck, moved or out of date."""

    def __init__(self, context: ServiceContext) -> None:
        self._context = context
        self._connections: dict[tuple[Role, str], _Connection] = {}
        self._retired: dict[tuple[Role, str], grpc.aio.Channel] = {}
        self._closing = Tasks()

    def channel(self, role: Role, host: str = CLOUD_NAME, address: str | None = None) -> grpc.aio.Channel:
        """`address` is for a peer that is not in the directory."""
        return self._connection(role, host, address).channel

    def stub(
        self, kind: Callable[[grpc.aio.Channel], Stub], role: Role, host: str = CLOUD_NAME, address: str | None = None
    ) -> Stub:
        connection = self._connection(role, host, address)
        if kind not in connection.stubs:
            connection.stubs[kind] = kind(connection.channel)
        return connection.stubs[kind]

    def forget(self, role: Role, host: str) -> None:
        """Close the channels to a host that has left the cluster."""
        if connection := self._connections.pop((role, host), None):
            self._closing.spawn(connection.channel.close())
        if retired := self._retired.pop((role, host), None):
            self._closing.spawn(retired.close())

    async def close(self) -> None:
        for role, host in list(self._connections):
            self.forget(role, host)
        await self._closing.wait(RECONNECT_AFTER)

    def _connection(self, role: Role, host: str, address: str | None) -> _Connection:
        context, connection = self._context, self._connections.get((role, host))
        address = address or context.address(role, host)
        keys = context.credentials.keys if context.credentials else None
        if connection and connection.address == address and connection.keys is keys and not connection.is_stuck():
            return connection
        if older := self._retired.pop((role, host), None):
            self._closing.spawn(older.close())
        if connection:  # its calls go on
            self._retired[role, host] = connection.channel
        channel = open_channel(
            address, context.credentials, context.tier(host), message_limit(context.cluster.max_payload)
        )
        connection = self._connections[role, host] = _Connection(channel, address, keys)
        return connection
