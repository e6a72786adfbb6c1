"""Keeps the idle connections to a replica for as long as that is safe."""

import math
import re
from time import monotonic
from typing import Generic, TypeVar

from kais.transport.sockets import Socket

Connection = TypeVar("Connection", bound=Socket)

CONNECT_SECONDS = 2.0
KEEP_IDLE = 1.0  # seconds; a server that takes one connection at a time serves nobody else meanwhile
FIRST_PATIENCE = 0.04  # seconds for which any server is assumed to keep an idle connection
MARGIN = 0.5  # the share of a server's patience that is used
_HINT = re.compile(rb"timeout\s*=\s*(\d+(?:\.\d+)?)", re.IGNORECASE)


class IdleConnections(Generic[Connection]):
    """Holds the idle connections to one replica.

    If a server closes a connection just as a request is sent on it, nobody can tell whether that ran, and it is lost.
    So a connection is used only well within the time that the server has been seen to leave one open.
    """

    def __init__(self) -> None:
        self._since: dict[Connection, float] = {}  # the oldest first
        self._patience = FIRST_PATIENCE
        self._hint = math.inf

    def put(self, connection: Connection) -> None:
        self._since[connection] = monotonic()

    def take(self) -> Connection | None:
        if not self._since:
            return None
        connection, since = self._since.popitem()
        if monotonic() - since < min(MARGIN * self._patience, MARGIN * self._hint, KEEP_IDLE) and not connection.closed:
            return connection
        self._since[connection] = since
        self.expire(0.0)
        return None

    def expire(self, longest: float = KEEP_IDLE) -> None:
        """Close those that have been idle for so long. That they were still open says how patient the server is."""
        now = monotonic()
        for connection, since in list(self._since.items()):
            if now - since >= longest:
                if not connection.closed:
                    self._patience = max(self._patience, now - since)
                del self._since[connection]
                connection.close()

    def close(self) -> None:
        self._hint = 0.0
        self.expire(0.0)

    def note_hint(self, keep_alive: bytes) -> None:
        if match := _HINT.search(keep_alive):
            self._hint = float(match[1])

    def note_closed(self, connection: Connection) -> None:
        if (since := self._since.pop(connection, None)) is not None:
            self._patience = monotonic() - since
