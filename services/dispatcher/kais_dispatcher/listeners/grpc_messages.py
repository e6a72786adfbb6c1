"""Reads the first message of a gRPC call, within the limit on its size, the budget and the time."""

import asyncio
import sys
from contextlib import suppress

from kais.runtime.budget import FIRST_WINDOW
from kais.transport.events import append_piece
from kais.transport.grpc_server import ServerCall
from kais.transport.grpc_wire import PREFIX, messages_in
from kais.transport.http2 import WINDOW
from kais_dispatcher.causes import Cause, RefusedError
from kais_dispatcher.gauges import GrpcGauge
from kais_dispatcher.listeners.ingress import UNNAMED, Ingress

HALF_CLOSE_SECONDS = 1.0  # a unary client ends its side of the call together with its message
SERVICE_TAG = b"\x0a"  # of a SubmitRequest's first field


async def only_message(ingress: Ingress, call: ServerCall, service: str, limit: int, seconds: float) -> bytes:
    pieces = await first_message(ingress, call, service, GrpcGauge(limit), seconds, seconds)
    if not (pieces or call.end):
        raise RefusedError(Cause.LATE_WAITING, "its message was still arriving")
    if not call.end:
        service = service or _submitted_to(ingress, pieces[0])
        with ingress.lease(service) as room, suppress(TimeoutError):
            ingress.make_room(room, service, sum(map(len, pieces)))
            async with asyncio.timeout(HALF_CLOSE_SECONDS):
                if type(more := await call.receive()) is bytes:
                    pieces.append(more)
    if call.end and not call.inbox and len(messages := messages_in(pieces, limit, most=2)) == 1:
        return messages[0]
    raise RefusedError(Cause.STREAMING, "this call must have exactly one message")


async def first_message(
    ingress: Ingress, call: ServerCall, service: str, gauge: GrpcGauge, seconds: float, opening: float
) -> list[bytes]:
    """Give the pieces that hold it, or none if it has not begun in `opening` seconds: the service may speak first.

    Its prefix says how large it is, so the client gets credit for it only once it has room.
    """
    pieces: list[bytes] = []
    if call.end:
        await _read(call, gauge, pieces, sys.maxsize)
        return pieces
    due = call.connection.loop.time() + seconds
    try:
        with ingress.lease(service) as room:
            ingress.make_room(room, service, FIRST_WINDOW)
            async with asyncio.timeout(opening):
                await _read(call, gauge, pieces, PREFIX)
        if pieces:
            size, service = PREFIX + int.from_bytes(pieces[0][1:PREFIX]), service or _submitted_to(ingress, pieces[0])
            with ingress.lease(service) as room:
                ingress.make_room(room, service, FIRST_WINDOW + size)
                if size > WINDOW // 2:
                    call.advance(size)
                async with asyncio.timeout_at(due):
                    await _read(call, gauge, pieces, size)
    except TimeoutError:
        if pieces and (gauge.messages or opening == seconds):
            raise RefusedError(Cause.LATE_WAITING, "its message was still arriving") from None
    return pieces


async def _read(call: ServerCall, gauge: GrpcGauge, pieces: list[bytes], size: int) -> None:
    """Add to `pieces` until they hold so many bytes, or the client has ended its side."""
    size -= sum(map(len, pieces))
    while size > 0 and type(piece := await call.receive()) is bytes:
        gauge.measure(piece)
        append_piece(pieces, piece)
        size -= len(piece)


def _submitted_to(ingress: Ingress, start: bytes) -> str:
    """Look at the start of a SubmitRequest, so that a large one takes its room from its own service's share."""
    field = start[PREFIX : PREFIX + 130]
    name = field[2 : 2 + field[1]].decode(errors="replace") if field[:1] == SERVICE_TAG and field[1:] else UNNAMED
    return name if name in ingress.context.cluster.service_index else UNNAMED
