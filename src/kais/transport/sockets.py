"""Adds back-pressure to an asyncio protocol."""

import asyncio
import fcntl
import socket
import struct
import termios
from contextlib import suppress
from typing import cast


class Socket(asyncio.Protocol):
    """Holds a TCP connection, with or without TLS, whose writers wait while its buffer is full."""

    transport: asyncio.Transport

    def __init__(self) -> None:
        self.loop = asyncio.get_running_loop()
        self.closed = False
        self.congested = False
        self._written = 0
        self._writer: asyncio.Future[None] | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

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
        if not self.transport.is_closing():
            self._written += len(data)
            self.transport.write(data)

    async def drain(self) -> None:
        if self.congested:
            self._writer = self.loop.create_future()
            await self._writer
        elif self.transport.is_closing():  # a write has failed, and the loop has yet to say so
            await asyncio.sleep(0)

    def delivered(self) -> int:
        """Count the bytes that the peer has taken. The kernel's queue would hide a slow reader's progress."""
        queued = 0
        with suppress(OSError, ValueError, AttributeError):
            answer = fcntl.ioctl(self.transport.get_extra_info("socket").fileno(), termios.TIOCOUTQ, bytes(4))
            [queued] = struct.unpack("i", answer)
        return 0 if self.closed else self._written - self.transport.get_write_buffer_size() - queued

    def close(self) -> None:
        """Close once all that was written has gone."""
        self.closed = True
        self.transport.close()

    def reset(self) -> None:
        """Close at once, in a way that the peer cannot take for the end of a body."""
        with suppress(OSError, ValueError, AttributeError):
            linger = struct.pack("ii", 1, 0)
            self.transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
        self.closed = True
        self.transport.abort()
