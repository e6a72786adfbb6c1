"""Holds a TCP connection, with back-pressure."""

import asyncio
import fcntl
import socket
import ssl
import struct
import termios
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar, cast

LITTLE = 16 * 2**10


class Socket(asyncio.Protocol):
    """Holds a TCP connection, with or without TLS, whose writers wait while its buffer is full."""

    transport: asyncio.Transport

    def __init__(self) -> None:
        self.loop = asyncio.get_running_loop()
        self.closed = False
        self.congested = False
        self._written, self._held = 0, b""
        self._writer: asyncio.Future[None] | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.secure = transport.get_extra_info("ssl_object") is not None
        self.peer: bytes = (transport.get_extra_info("peername") or ("unknown",))[0].removeprefix("::ffff:").encode()

    def connection_lost(self, error: Exception | None) -> None:
        self.closed = True
        self.resume_writing()

    def pause_writing(self) -> None:
        self.congested = True

    def resume_writing(self) -> None:
        self.congested = False
        if self._writer and not self._writer.done():
            self._writer.set_result(None)

    def write(self, data: bytes) -> None:
        if self._held:
            data, self._held = self._held + data, b""
        if data and not self.transport.is_closing():
            self._written += len(data)
            self.transport.write(data)

    def write_soon(self, data: bytes) -> None:
        """Write a little data at the end of this turn of the loop.

        A write wakes its reader, which may take the core. Many requests go faster if that is done for all together.
        """
        if self._held or len(data) > LITTLE:
            self.write(data)
        else:
            self._held = data
            self.loop.call_soon(self.write, b"")

    async def drain(self) -> None:
        if self.congested:
            self._writer = self.loop.create_future()
            await self._writer
        elif self.transport.is_closing():  # a write has failed, and the loop has yet to say so
            await asyncio.sleep(0)

    def set_options(self, **options: int | bytes) -> None:
        """Set those of the socket's options that this system has."""
        for name, value in options.items():
            with suppress(OSError, ValueError, AttributeError):
                level = socket.SOL_SOCKET if name.startswith("SO_") else socket.IPPROTO_TCP
                self.transport.get_extra_info("socket").setsockopt(level, getattr(socket, name), value)

    def delivered(self) -> int:
        """Count the bytes that the peer has taken. The kernel's queue would hide a slow reader's progress."""
        queued = 0
        with suppress(OSError, ValueError, AttributeError):
            answer = fcntl.ioctl(self.transport.get_extra_info("socket").fileno(), termios.TIOCOUTQ, bytes(4))
            [queued] = struct.unpack("i", answer)
        return 0 if self.closed else self._written - self.transport.get_write_buffer_size() - queued

    def close(self) -> None:
        """Close once all that was written has gone."""
        self.write(b"")
        self.closed = True
        self.transport.close()

    def reset(self) -> None:
        """Close at once, in a way that the peer cannot take for the end of a body."""
        self.set_options(SO_LINGER=struct.pack("ii", 1, 0))
        self.closed = True
        self.transport.abort()


Connection = TypeVar("Connection", bound=Socket)


async def connect(
    address: str, protocol: Callable[[], Connection], tls: ssl.SSLContext | None = None, name: str | None = None
) -> Connection:
    """Raise an OSError where it cannot. `name` is the one that the server's certificate must have."""
    host, _, port = address.rpartition(":")
    loop = asyncio.get_running_loop()
    _, connection = await loop.create_connection(protocol, host.strip("[]"), int(port), ssl=tls, server_hostname=name)
    if connection.closed:
        raise ConnectionResetError
    return connection
