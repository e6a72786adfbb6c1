"""Listens for HTTP requests."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from time import monotonic
from urllib.parse import unquote

from aiohttp import web
from aiohttp.http import HttpProcessingError

from kais.cluster.model import Service
from kais.runtime.context import Role, join_address
from kais.runtime.quota import Quota
from kais.transport import receipt
from kais.transport.headers import from_http, to_http
from kais.transport.options import MOST_CONNECTIONS, MOST_METADATA
from kais.transport.servers import claim_port
from kais.v1.executor_pb2 import ExecuteResponse
from kais_dispatcher.causes import Cause, RefusedError, as_http, is_http
from kais_dispatcher.listeners.ingress import Ingress
from kais_dispatcher.request import InboundRequest

PREFIX = "X-Forwarded-Prefix"
KEEP_IDLE = 75.0  # seconds
RETRY_AFTER = "1"

log = logging.getLogger(__name__)
# aiohttp quotes the bytes of a request that it cannot parse, and they may hold a token.
log.addFilter(lambda record: not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError)))


class HttpListener:
    """Passes all but the hop-by-hop headers through, both ways."""

    def __init__(self, ingress: Ingress, serve: Callable[[InboundRequest], Awaitable[None]]) -> None:
        self.address = ""
        self._ingress, self._serve = ingress, serve
        self._arriving = Quota(2 * MOST_CONNECTIONS, ingress.context.cluster.max_payload)
        self._runner: web.ServerRunner | None = None

    async def start(self) -> None:
        context = self._ingress.context
        port = claim_port(context, Role.HTTP)
        server = _BoundedServer(
            self._handle,
            handler_cancellation=True,
            auto_decompress=False,
            access_log=None,
            logger=log,
            keepalive_timeout=KEEP_IDLE,
            max_line_size=MOST_METADATA // 4,
            max_field_size=MOST_METADATA // 4,
        )
        self._runner = web.ServerRunner(server, shutdown_timeout=2.0)
        await self._runner.setup()
        tls = context.credentials.for_https() if context.credentials and self._ingress.guarded else None
        await web.TCPSite(self._runner, context.listen, port, ssl_context=tls, backlog=1024).start()
        self.address = join_address(context.advertise, self._runner.addresses[0][1])

    async def stop(self) -> None:
        if self._runner:
            await self._runner.cleanup()
            self._runner = None

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        try:
            inbound = await self._receive(request)
        except RefusedError as refusal:
            response = _refusal(refusal)
            if request.can_read_body:
                response.force_close()
            return response
        await self._serve(inbound)
        result = inbound.result or RefusedError(Cause.INTERNAL)
        response = _answer(inbound, result) if isinstance(result, ExecuteResponse) else _refusal(result)
        response.headers[receipt.REQUEST_ID.title()] = inbound.message.id
        if inbound.target:
            response.headers[receipt.TARGET.title()] = inbound.target
        if inbound.wants:
            response.headers[receipt.RECEIPT.title()] = inbound.receipt().to_json()
        return response

    async def _receive(self, request: web.BaseRequest) -> InboundRequest:
        arrival, ingress = monotonic(), self._ingress
        ingress.check_token(request.headers.get(receipt.TOKEN))
        service, prefix, path = self._route(request)
        deadline = ingress.deadline(service, request.headers.get(receipt.DEADLINE))
        payload = await self._read(request, service, deadline) if request.body_exists else b""
        inbound = ingress.inbound(service, request.method, path, payload, arrival, deadline)
        inbound.wants = request.headers.get(receipt.RECEIPT, "")
        headers = from_http(request.raw_headers)
        inbound.message.headers.extend(h for h in headers if not (prefix and h.name.lower() == PREFIX.lower()))
        if prefix:
            inbound.message.headers.add(name=PREFIX, value=prefix.encode())
        return inbound

    def _route(self, request: web.BaseRequest) -> tuple[Service, str, str]:
        """The service, the prefix that named it, and the rest of the target, still encoded as it came."""
        target = request.raw_path if request.raw_path.startswith("/") else request.rel_url.raw_path_qs
        if request.method == "CONNECT" or not target.startswith("/") or not target.isprintable():
            raise RefusedError(Cause.BAD_REQUEST, "ask for /SERVICE/PATH")
        if service := self._ingress.at_host(request.headers.get("Host", "")):
            return service, "", target
        path, mark, query = target.partition("?")
        segment, _, rest = path[1:].partition("/")
        return self._ingress.named(unquote(segment)), f"/{segment}", f"/{rest}{mark}{query}"

    async def _read(self, request: web.BaseRequest, service: Service, deadline: float) -> bytes:
        self._ingress.check_size(request.content_length or 0)
        if request.headers.get("Expect", "").lower() == "100-continue":
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            request.writer.output_size = 0  # or aiohttp would take the response for begun
        chunks, size = [], 0
        try:
            async with asyncio.timeout(deadline):
                async for chunk in request.content.iter_any():
                    self._ingress.check_size(size + len(chunk))
                    if not self._arriving.acquire(service.name, len(chunk), requests=0):
                        raise RefusedError(Cause.QUEUE_FULL)
                    chunks.append(chunk)
                    size += len(chunk)
        except TimeoutError:
            raise RefusedError(Cause.LATE_WAITING, "its body was still arriving") from None
        except (web.RequestPayloadError, HttpProcessingError, ConnectionError):
            raise RefusedError(Cause.BAD_REQUEST, "its body is broken") from None
        finally:
            self._arriving.release(service.name, size, requests=0)
        return b"".join(chunks)


class _BoundedServer(web.Server):
    """aiohttp has no limit on connections."""

    _open = 0

    def connection_made(self, handler: web.RequestHandler, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        self._open += 1
        if self._open > MOST_CONNECTIONS:
            transport.close()

    def connection_lost(self, handler: web.RequestHandler, exc: BaseException | None = None) -> None:
        super().connection_lost(handler, exc)
        self._open -= 1


class _Unchanged(web.Response):
    """aiohttp would add a type and its own name to a response that has none, and offers no public way not to."""

    async def _prepare_headers(self) -> None:
        absent = [name for name in ("Content-Type", "Server") if name not in self.headers]
        await super()._prepare_headers()
        for name in absent:
            self.headers.popall(name, None)


def _answer(inbound: InboundRequest, answer: ExecuteResponse) -> web.Response:
    headers = to_http(answer.headers)
    if not is_http(answer.status):
        headers += [*to_http(answer.trailers), ("Grpc-Status", str(answer.status))]
        body = answer.detail.encode() if answer.status else inbound.answer
        return _Unchanged(status=as_http(answer.status), headers=headers, body=body)
    if answer.status < 200:
        return _refusal(RefusedError(Cause.STREAMING, "the service switched protocols"))
    reason = answer.detail if answer.detail.isprintable() else None
    payload = None if inbound.message.method == "HEAD" else inbound.answer
    return _Unchanged(status=answer.status, reason=reason, headers=headers, body=payload)


def _refusal(refusal: RefusedError) -> web.Response:
    headers = {receipt.CAUSE.title(): refusal.cause.word, "X-Content-Type-Options": "nosniff", "Server": "KaiS"}
    if refusal.cause.status == 429:
        headers["Retry-After"] = RETRY_AFTER
    if refusal.cause == Cause.NO_CREDENTIALS:
        headers["WWW-Authenticate"] = receipt.TOKEN.title()
    return web.Response(status=refusal.cause.status, headers=headers, text=f"{refusal}\n")
