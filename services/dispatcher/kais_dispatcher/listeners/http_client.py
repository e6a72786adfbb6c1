"""Writes an answer, a stream or a refusal to a client that speaks HTTP/1.1."""

import re
import time
from email.utils import formatdate
from functools import lru_cache
from http import HTTPStatus

from kais.transport import grpc_wire
from kais.transport.events import AnswerHead, End, pieces_of
from kais.transport.headers import without_coding
from kais.transport.http1 import CHUNKED, UPGRADE
from kais_dispatcher.causes import Cause, RefusedError, as_http
from kais_dispatcher.exchange import Answer, Exchange
from kais_dispatcher.listeners.forwarding import Origin, under_prefix
from kais_dispatcher.listeners.http_connection import HttpRequest

REFUSAL = b"Content-Type: text/plain; charset=utf-8\r\nX-Content-Type-Options: nosniff\r\nServer: KaiS\r\n"
ADVICE = {429: b"Retry-After: 1\r\n", 401: b"WWW-Authenticate: Kais-Token\r\n"}
_NOTABLE = re.compile(rb"\n(date|location|set-cookie):")


class HttpClient:
    """Stands for the client of one HTTP request."""

    __slots__ = ("_began", "_head", "_length", "_request", "origin", "prefix")

    def __init__(self, request: HttpRequest) -> None:
        self.origin: Origin | None = None
        self.prefix = b""  # that named the service
        self._request = request
        self._head = b""  # it goes with the first piece
        self._began = False
        self._length: int | None = None

    async def deliver(self, exchange: Exchange, answer: Answer) -> None:
        head, body, size, end = answer if answer.head.status else _from_grpc(answer)
        request = self._request
        if self._is_bodiless(head.status):
            body = ()
        elif head.length != size or end.trailers:
            head = head._replace(length=None if end.trailers and request.version == b"1.1" else size)
        self.begin(exchange, head)
        for piece in body[:-1]:
            await self.send(piece)
        request.connection.write_soon(self._head + request.encode(body[-1] if body else b"") + request.encode(end))
        self._head = b""
        if request.connection.congested:
            await request.drain()

    def begin(self, exchange: Exchange | None, head: AnswerHead) -> None:
        headers = head.headers
        notable = _NOTABLE.findall(b"\n" + headers.lower())
        if exchange and self.prefix and self.origin and notable and notable != [b"date"]:
            port = exchange.request.service.port
            headers = under_prefix(headers, self.origin, self.prefix, exchange.request.host, head.replica, port)
        if b"date" not in notable:
            headers += _date(int(time.time()))
        if exchange:
            headers += _ours(exchange)
        self._head = b"HTTP/1.1 %d %b\r\n%b%b\r\n" % (head.status, head.reason, headers, self._framing(head))
        self._length = head.length

    async def send(self, piece: bytes) -> None:
        request = self._request
        request.connection.write(self._head + request.encode(piece))
        self._head, self._began = b"", True
        await request.drain()

    def finish(self, exchange: Exchange, end: End) -> None:
        self._request.connection.write(self._head + self._request.encode(end))

    def refuse(self, exchange: Exchange | None, refusal: RefusedError) -> None:
        request, cause = self._request, refusal.cause
        if not self._began and not (exchange and exchange.refusal is None):
            headers = b"Kais-Cause: %b\r\n%b%b" % (cause.word.encode(), REFUSAL, ADVICE.get(cause.status, b""))
            self.reply(exchange, cause.status, headers, f"{refusal}\n".encode(errors="replace"))
            return
        # A body with a length or in chunks is seen to be short, and so what has been written may still arrive.
        request.keep_alive = False
        framed = request.chunked or request.connection.tunnel or self._length is not None
        request.connection.close() if framed and cause != Cause.IDLE else request.connection.reset()

    def reply(self, exchange: Exchange | None, status: int, headers: bytes, body: bytes) -> None:
        """Give an answer of the dispatcher's own."""
        self._request.chunked = False
        self.begin(exchange, AnswerHead(status, _phrase(status), headers, len(body)))
        self._request.connection.write(self._head + (b"" if self._is_bodiless(status) else body))

    def hurry(self) -> None:
        self._request.hurry()

    def delivered(self) -> int:
        return self._request.connection.delivered()

    def _is_bodiless(self, status: int) -> bool:
        return self._request.method == b"HEAD" or status in (204, 304)

    def _framing(self, head: AnswerHead) -> bytes:
        request = self._request
        if head.status == 101:
            return UPGRADE
        if head.length is not None and head.status != 204:
            framing = b"Content-Length: %d\r\n" % head.length
        elif self._is_bodiless(head.status):
            framing = b""
        elif request.version == b"1.1":
            framing, request.chunked = CHUNKED, True
        else:
            framing, request.keep_alive = b"", False
        if request.connection.retiring or request.end is None:  # or the rest of its body would pass for a request
            request.keep_alive = False
        if not request.keep_alive:
            return framing + b"Connection: close\r\n"
        return framing if request.version == b"1.1" else framing + b"Connection: keep-alive\r\n"


def _ours(exchange: Exchange) -> bytes:
    headers = b"Kais-Request-Id: %b\r\n" % exchange.request.id.encode()
    if exchange.last:
        headers += b"Kais-Target: %b\r\n" % exchange.last.target.encode()
    if exchange.request.wants:
        headers += b"Kais-Receipt: %b\r\n" % exchange.receipt().to_json().encode()
    return headers


def _from_grpc(answer: Answer) -> Answer:
    head, body, size, end = answer
    headers = without_coding(head.headers + end.trailers) + b"Grpc-Status: %d\r\n" % end.status
    if end.status:
        details = grpc_wire.details_in(end.trailers).encode()
        body, size = pieces_of(details), len(details)
    status = as_http(end.status)
    return Answer(AnswerHead(status, _phrase(status), headers), body, size, End())


def _phrase(status: int) -> bytes:
    return b"Client Closed Request" if status == 499 else HTTPStatus(status).phrase.encode()


@lru_cache(maxsize=1)
def _date(second: int) -> bytes:
    return b"Date: %b\r\n" % formatdate(second, usegmt=True).encode()
