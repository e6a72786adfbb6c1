"""Runs a replica that logs each request before it runs it, and then echoes it: witness.py PORT LOG SECONDS."""

import os
import sys
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

PIECES, PAUSE = 4, 0.1  # of a stream


class Witness(BaseHTTPRequestHandler):
    """Logs a request's body, waits, and echoes it: once, or at /stream in lines that name this process."""

    protocol_version = "HTTP/1.1"

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        os.write(log, body + b"\n")  # one write to a file that is open to append, so all replicas can share it
        time.sleep(seconds)
        with suppress(OSError):
            if self.path == "/stream":
                self._stream(b"%b %d\n" % (body, os.getpid()))
            else:
                self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(body), body))

    def _stream(self, line: bytes) -> None:
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Type: application/x-ndjson\r\nTransfer-Encoding: chunked\r\n\r\n")
        for _ in range(PIECES):
            self.wfile.write(b"%x\r\n%b\r\n" % (len(line), line))
            time.sleep(PAUSE)
        self.wfile.write(b"0\r\n\r\n")


if __name__ == "__main__":
    log, seconds = os.open(sys.argv[2], os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600), float(sys.argv[3])
    ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Witness).serve_forever()
