"""Listens for gRPC calls."""

import asyncio
import math
from contextlib import suppress
from time import monotonic

from google.protobuf.message import DecodeError
from grpc import StatusCode

from kais.cluster.model import Service
from kais.runtime.budget import FIRST_WINDOW
from kais.runtime.context import Role
from kais.transport import grpc_wire
from kais.transport.events import COMPLETE, End, append_piece, pieces_of
from kais.transport.grpc_server import ServerCall, ServerConnection
from kais.transport.grpc_standard import StandardServices
from kais.transport.grpc_wire import PREFIX
from kais.transport.headers import DEADLINE, FORWARDING, RECEIPT, SERVICE, TOKEN, as_metadata, without_coding
from kais.transport.http2 import WINDOW
from kais.transport.ports import STOP_SECONDS, Port
from kais.v1.dispatcher_pb2 import SubmitRequest
from kais.v1.executor_pb2 import KIND_CALL, KIND_UNSPECIFIED
from kais_dispatcher.causes import Cause, RefusedError
from kais_dispatcher.gauges import GrpcGauge
from kais_dispatcher.listeners.forwarding import origin_of
from kais_dispatcher.listeners.grpc_client import GrpcClient
from kais_dispatcher.listeners.ingress import UNNAMED, Ingress, Serve
from kais_dispatcher.request import Body, InboundRequest, Upload

NAME = "kais.v1.DispatcherService"
SUBMIT = f"/{NAME}/Submit".encode()
STANDARD = (b"/grpc.health.", b"/grpc.reflection.")
ENVELOPE = 32 * 2**10  # what a SubmitRequest may hold beside its payload
OPENING_SECONDS = 0.05  # for a call's first message to begin, so that it is scheduled by its size
UPLOAD_SECONDS = 600.0  # the most for a `Submit` to arrive in, as its service's deadline is not known until then
HALF_CLOSE_SECONDS = 1.0  # a unary client ends its side of the call together with its message


class GrpcListener(Port):
    """Takes `Submit`, and calls of any kind to a user's own service."""

    def __init__(self, ingress: Ingress, serve: Serve) -> None:
        super().__init__(ingress.context, Role.DISPATCHER, ingress.tls("h2"))
        self._ingress, self._serve = ingress, serve
        self._standard = StandardServices(NAME)

    @property
    def serving(self) -> bool:
        return self._standard.serving

    def set_serving(self, serving: bool) -> None:
        self._standard.set_serving(serving)

    async def stop(self, grace: float = STOP_SECONDS) -> None:
        self._standard.end_watches()
        await super().stop(grace)

    def _connection(self) -> ServerConnection:
        return ServerConnection(self, self._handle)

    async def _handle(self, call: ServerCall) -> None:
        """A stranger is refused before any payload is read."""
        arrival, special, method = monotonic(), call.special, call.method
        client = GrpcClient(call, submit=method == SUBMIT)
        try:
            if method.startswith(STANDARD) and SERVICE not in special:
                await self._standard.serve(call)
                return
            self._ingress.check_token(special.get(TOKEN))
            if method != SUBMIT and method.startswith(b"/kais.v1."):
                call.finish(StatusCode.UNIMPLEMENTED, "there is no such method")
                return
            timeout = grpc_wire.read_timeout(given) if (given := special.get(b"grpc-timeout")) else None
            request = await (self._submitted if method == SUBMIT else self._own)(call, arrival, timeout)
        except grpc_wire.MessageError as error:
            client.refuse(None, RefusedError(Cause.BAD_REQUEST, str(error)))
        except RefusedError as refusal:
            client.refuse(None, refusal)
        else:
            await self._serve(request, client)

    async def _submitted(self, call: ServerCall, arrival: float, timeout: float | None) -> InboundRequest:
        ingress = self._ingress
        limit, seconds = ingress.context.cluster.max_payload + ENVELOPE, min(timeout or math.inf, UPLOAD_SECONDS)
        try:
            submitted = SubmitRequest.FromString(await self._only_message(call, UNNAMED, limit, seconds))
        except DecodeError:
            raise RefusedError(Cause.BAD_REQUEST, "it is not a SubmitRequest") from None
        service, path, payload = ingress.named(submitted.service), submitted.path.encode() or b"/", submitted.payload
        ingress.check_size(len(payload))
        pieces = pieces_of(payload)
        if service.protocol == "grpc":
            path, pieces = path if path.startswith(b"/") else b"/" + path, [grpc_wire.prefix(len(payload)), *pieces]
        ingress.check_path(service, path)
        deadline = ingress.deadline(service, call.special.get(DEADLINE), timeout)
        return self._request(
            call, service, path, Body(pieces, sum(map(len, pieces))), arrival, deadline, timeout, False
        )

    async def _own(self, call: ServerCall, arrival: float, timeout: float | None) -> InboundRequest:
        ingress, method, named = self._ingress, call.method, call.special.get(SERVICE)
        text = (named or method).decode(errors="replace")
        service, limit = (
            ingress.named(text) if named else ingress.with_method(text),
            ingress.context.cluster.max_payload,
        )
        ingress.check_path(service, method)
        deadline = ingress.deadline(service, call.special.get(DEADLINE), timeout)
        if service.protocol != "grpc":
            message = await self._only_message(call, service.name, limit, deadline)
            return self._request(
                call, service, method, Body(pieces_of(message), len(message)), arrival, deadline, timeout, False
            )
        gauge = GrpcGauge(limit)
        payload = await self._first_message(call, service.name, gauge, deadline, min(OPENING_SECONDS, deadline / 4))
        body = Body(payload, sum(map(len, payload)), COMPLETE if call.end and not call.inbox else Upload(call, gauge))
        return self._request(call, service, method, body, arrival, deadline, timeout, True)

    def _request(
        self,
        call: ServerCall,
        service: Service,
        path: bytes,
        body: Body,
        arrival: float,
        deadline: float,
        timeout: float | None,
        streams: bool,
    ) -> InboundRequest:
        """A call to a gRPC service goes on unchanged, and so has forwarding headers only if it came with some."""
        special, headers = call.special, call.headers if streams else without_coding(call.headers)
        if service.protocol != "grpc" or not FORWARDING.isdisjoint(special):
            trusted = self._ingress.context.cluster.trusted_proxies
            ours = origin_of(call.connection, special, special.get(b":authority", b""), b"", trusted).headers(b"2")
            headers += as_metadata(ours) if service.protocol == "grpc" else ours
        wants, kind = special.get(RECEIPT, b"").decode(errors="replace"), KIND_CALL if streams else KIND_UNSPECIFIED
        return InboundRequest(
            self._ingress.new_id(),
            service,
            b"POST",
            path,
            b"",
            headers,
            body,
            arrival,
            deadline,
            wants,
            kind,
            timeout,
            not streams,
        )

    async def _only_message(self, call: ServerCall, service: str, limit: int, seconds: float) -> bytes:
        pieces = await self._first_message(call, service, GrpcGauge(limit), seconds, seconds)
        if not (pieces or call.end):
            raise RefusedError(Cause.LATE_WAITING, "its message was still arriving")
        if not call.end:
            with self._ingress.lease(service) as room, suppress(TimeoutError):
                self._ingress.make_room(room, service, sum(map(len, pieces)))
                async with asyncio.timeout(HALF_CLOSE_SECONDS):
                    if type(more := await call.receive()) is bytes:
                        pieces.append(more)
        if call.end and not call.inbox and len(messages := grpc_wire.messages_in(pieces, limit, most=2)) == 1:
            return messages[0]
        raise RefusedError(Cause.STREAMING, "this call must have exactly one message")

    async def _first_message(
        self, call: ServerCall, service: str, gauge: GrpcGauge, seconds: float, opening: float
    ) -> list[bytes]:
        """Give the pieces that hold it, or none if it has not begun in `opening` seconds: the service may speak first.

        Its prefix says how large it is, so the client gets credit for it only once it has room.
        """
        pieces: list[bytes] = []
        if call.end:
            while type(event := await call.receive()) is bytes:
                gauge.measure(event)
                pieces.append(event)
            return pieces
        ingress, size, needed, due = self._ingress, 0, 0, call.connection.loop.time() + seconds
        with ingress.lease(service) as room:
            ingress.make_room(room, service, FIRST_WINDOW)
            try:
                async with asyncio.timeout(opening) as timer:
                    while (not needed or size < needed) and type(event := await call.receive()) is not End:
                        assert type(event) is bytes
                        gauge.measure(event)
                        append_piece(pieces, event)
                        if not size and not timer.expired():
                            timer.reschedule(due)
                        size += len(event)
                        if not needed and size >= PREFIX:
                            needed = PREFIX + int.from_bytes(pieces[0][1:PREFIX])
                            ingress.make_room(room, service, FIRST_WINDOW + needed)
                            if needed > WINDOW // 2:
                                call.advance(needed)
            except TimeoutError:
                if pieces:
                    raise RefusedError(Cause.LATE_WAITING, "its message was still arriving") from None
        return pieces
