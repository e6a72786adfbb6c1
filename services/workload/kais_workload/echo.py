"""Serves an HTTP echo on bare sockets. Dozens start at once on one machine, so it imports next to nothing."""

import contextlib
import select
import signal
import socket
import sys
import threading
import time
import zlib
from io import BufferedReader

LONGEST_LINE = 65536
LONGEST_RUN = 86400.0
SLICE = 0.01  # seconds, of which a burning thread works its share and rests for the remainder
FUEL = bytes(range(256)) * 1024  # zlib lets go of the GIL for a buffer this long


class EchoServer:
    """Answers each request with its own body, once it has run for its time."""

    def __init__(self, host: str, port: int, run_time: float, burn_cpu: float = 0.0, burn_memory: int = 0) -> None:
        self._run_time, self._burn_cpu = run_time, burn_cpu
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
                if not self._run(connection, self._run_time * _work(headers)):
                    return
                head = b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % len(body)
                connection.sendall(head if method == b"HEAD" else head + body)

    def _run(self, connection: socket.socket, seconds: float) -> bool:
        """False if the caller hung up first."""
        end = time.monotonic() + min(seconds, LONGEST_RUN)
        if not self._burn_cpu:
            return not _hangs_up(connection, end - time.monotonic())
        stop = threading.Event()
        whole, part = divmod(self._burn_cpu, 1)
        for share in [1.0] * int(whole) + [part] * (part > 0):
            threading.Thread(target=_burn, args=(share, stop), daemon=True).start()
        try:
            return not _hangs_up(connection, end - time.monotonic())
        finally:
            stop.set()


def _read_headers(reader: BufferedReader) -> dict[bytes, bytes]:
    headers = {}
    while line := reader.readline(LONGEST_LINE).strip():
        name, _, value = line.partition(b":")
        headers[name.lower()] = value
    return headers


def _work(headers: dict[bytes, bytes]) -> float:
    """Nonsense counts as 1: a dropped connection would make this replica look lost."""
    with contextlib.suppress(ValueError):
        if (work := float(headers.get(b"kais-work", 1))) >= 0:
            return min(work, sys.float_info.max)
    return 1.0


def _hangs_up(connection: socket.socket, seconds: float) -> bool:
    return seconds > 0 and bool(select.select([connection], [], [], seconds)[0])


def _burn(share: float, stop: threading.Event) -> None:
    """Keep that share of one core busy."""
    while not stop.is_set():
        until = time.monotonic() + share * SLICE
        while time.monotonic() < until:
            zlib.crc32(FUEL)
        stop.wait((1 - share) * SLICE)
