"""Writes an answer, a stream or a refusal to a client that speaks gRPC."""

from kais.transport import grpc_wire, receipt
from kais.transport.events import AnswerHead, End
from kais.transport.grpc_server import ServerCall
from kais.transport.headers import CAUSE, RECEIPT, REQUEST_ID, TARGET, Fields, as_block, as_metadata
from kais.v1.dispatcher_pb2 import SubmitResponse
from kais_dispatcher.causes import RefusedError, as_grpc
from kais_dispatcher.exchange import Answer, Exchange
from kais_dispatcher.wire import before_payload

LONGEST_DETAILS = 1024  # bytes of an HTTP service's error; clients refuse metadata of several KiB


class GrpcClient:
    """Stands for the client of one call: of `Submit`, or else of a method of a user's own service."""

    __slots__ = ("_call", "_head", "_submit")

    def __init__(self, call: ServerCall, submit: bool = False) -> None:
        self._call, self._submit = call, submit
        self._head = b""  # it goes with the first piece, so that a call with none can end in trailers alone

    async def deliver(self, exchange: Exchange, answer: Answer) -> None:
        head, body, size, end = answer if not answer.head.status else _from_http(answer)
        if not self._submit:
            self.begin(exchange, head)
        if not end.status:
            start = before_payload(SubmitResponse(target=exchange.target or ""), size) if self._submit else b""
            await self.send(grpc_wire.prefix(len(start) + size) + start + (body[0] if body else b""))
            for piece in body[1:]:
                await self.send(piece)
        self.finish(exchange, end)

    def begin(self, exchange: Exchange, head: AnswerHead) -> None:
        self._head = head.headers + b"%b: %b\r\n" % (TARGET, (exchange.target or "").encode())

    async def send(self, piece: bytes) -> None:
        call = self._call
        if not call.began:
            call.begin(self._head)
        call.send(piece)
        if call.outbox:
            await call.drain()

    def finish(self, exchange: Exchange, end: End) -> None:
        if not self._call.began and self._head.count(b"\n") > 1:
            self._call.begin(self._head)
        self._call.send(End(trailers=b"grpc-status: %d\r\n%b%b" % (end.status, end.trailers, _ours(exchange))))

    def refuse(self, exchange: Exchange | None, refusal: RefusedError) -> None:
        trailers = _ours(exchange) + as_block([(CAUSE, refusal.cause.word.encode())])
        self._call.finish(refusal.cause.code, str(refusal), trailers)

    def hurry(self) -> None:
        self._call.hurry()

    def delivered(self) -> int:
        return self._call.sent


def _ours(exchange: Exchange | None) -> bytes:
    fields: Fields = []
    if exchange:
        fields.append((REQUEST_ID, exchange.request.id.encode()))
        if exchange.last:
            fields.append((TARGET, exchange.last.target.encode()))
        if exchange.request.wants:
            fields.append((RECEIPT, exchange.receipt().to_json().encode()))
    return as_block(fields)


def _from_http(answer: Answer) -> Answer:
    head, body, size, end = answer
    code, trailers = as_grpc(head.status).value[0], as_metadata(end.trailers) if end.trailers else b""
    if code:
        details = b"".join(body[:1])[:LONGEST_DETAILS].decode(errors="replace")
        said = grpc_wire.status_fields(code, details or f"HTTP {head.status} {head.reason.decode('latin-1')}")
        trailers += as_block([*said[1:], (receipt.STATUS.encode(), b"%d" % head.status)])
    return Answer(AnswerHead(0, headers=as_metadata(head.headers)), body, size, End(trailers=trailers, status=code))
