"""Serves an HTTP echo on bare sockets. Dozens start at once on one machine, so it imports next to nothing."""

import contextlib
import select
import signal
import socket
import sys
import threading
import time
import zlib
from collections.abc import Iterator
from io import BufferedReader

LONGEST_LINE = 65536
LONGEST_RUN = 86400.0
EVENT_PERIOD = 0.1
STREAM_HEAD = b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n"
SLICE = 0.01  # seconds, of which a burning thread works its share and rests for the remainder
FUEL = bytes(range(256)) * 1024  # zlib lets go of the GIL for a buffer this long


class EchoServer:
    """Answers each request with its own body, or with a stream of events, once it has run for its time.

    `run_time` is this replica's own. `stream`, like the header that replaces it, is for a `speed` of 1.
    """

    def __init__(
        self,
        host: str,
        port: int,
        run_time: float,
        burn_cpu: float = 0.0,
        burn_memory: int = 0,
        stream: float = 0.0,
        speed: float = 1.0,
    ) -> None:
        self._run_time, self._burn_cpu, self._stream, self._speed = run_time, burn_cpu, stream, speed
        self._ballast = b"\1" * burn_memory
        self._listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)

    def serve(self) -> None:
        signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # a container's first process has no default handler
        while True:
            connection, _ = self._listener.accept()
            threading.Thread(target=self._converse, args=(connection,), daemon=True).start()

    def _converse(self, connection: socket.socket) -> None:
        with connection, connection.makefile("rb") as reader, contextlib.suppress(OSError, ValueError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while method := reader.readline(LONGEST_LINE).partition(b" ")[0]:
                headers = _read_headers(reader)
                body = reader.read(int(headers.get(b"content-length", 0)))
                self._answer(connection, method, headers, body)

    def _answer(self, connection: socket.socket, method: bytes, headers: dict[bytes, bytes], body: bytes) -> None:
        first_byte = time.monotonic() + min(self._run_time * _amount(headers, b"kais-work", 1.0), LONGEST_RUN)
        stream = min(_amount(headers, b"kais-stream", self._stream) / self._speed, LONGEST_RUN)
        with _burning(self._burn_cpu):
            _wait(connection, first_byte)
            if stream and method != b"HEAD":
                _send_events(connection, first_byte + stream)
                return
        head = b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % len(body)
        connection.sendall(head if method == b"HEAD" else head + body)


def _send_events(connection: socket.socket, end: float) -> None:
    """They are numbered from 0. The first goes at once, and the last at the end."""
    connection.sendall(STREAM_HEAD + _event(number := 0))
    while (now := time.monotonic()) < end:
        _wait(connection, min(now + EVENT_PERIOD, end))
        connection.sendall(_event(number := number + 1))
    connection.sendall(b"0\r\n\r\n")


def _event(number: int) -> bytes:
    event = b"data: %d\n\n" % number
    return b"%x\r\n%s\r\n" % (len(event), event)


def _read_headers(reader: BufferedReader) -> dict[bytes, bytes]:
    headers = {}
    while line := reader.readline(LONGEST_LINE).strip():
        name, _, value = line.partition(b":")
        headers[name.lower()] = value
    return headers


def _amount(headers: dict[bytes, bytes], name: bytes, default: float) -> float:
    """Nonsense counts as the default: a dropped connection would make this replica look lost."""
    with contextlib.suppress(ValueError):
        if (amount := float(headers.get(name, default))) >= 0:
            return min(amount, sys.float_info.max)
    return default


def _wait(connection: socket.socket, until: float) -> None:
    """Raises if the caller hangs up first."""
    (poll := select.poll()).register(connection, select.POLLIN)  # `select` takes no descriptor over 1023
    if (seconds := until - time.monotonic()) > 0 and poll.poll(1000 * seconds):
        raise ConnectionAbortedError


@contextlib.contextmanager
def _burning(cores: float) -> Iterator[None]:
    stop = threading.Event()
    whole, part = divmod(cores, 1)
    for share in [1.0] * int(whole) + [part] * (part > 0):
        threading.Thread(target=_burn, args=(share, stop), daemon=True).start()
    try:
        yield
    finally:
        stop.set()


def _burn(share: float, stop: threading.Event) -> None:
    """Keep that share of one core busy."""
    while not stop.is_set():
        until = time.monotonic() + share * SLICE
        while time.monotonic() < until:
            zlib.crc32(FUEL)
        stop.wait((1 - share) * SLICE)
