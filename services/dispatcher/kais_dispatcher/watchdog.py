"""Watches requests' deadlines, and ends what those do not bound: idle or draining streams, and stalled readers."""

from collections.abc import Iterable

from kais_dispatcher.causes import Cause, RefusedError
from kais_dispatcher.exchange import Exchange, State

STALL = 30.0  # seconds for which the client of a whole answer may take none of it
STALL_WHEN_SHORT = 1.0  # the same, while other answers wait for its room


def sweep(exchanges: Iterable[Exchange], short_of_room: bool, draining_for: float | None, now: float) -> None:
    for exchange in exchanges:
        service = exchange.request.service
        exchange.timer.watch(now)
        if exchange.state is State.STREAMING:
            if draining_for is not None and draining_for > service.drain:
                exchange.interrupt(RefusedError(Cause.DRAINED, "this eAP is shutting down"))
            elif _is_idle(exchange, service.stream_idle, now):
                exchange.interrupt(RefusedError(Cause.IDLE, f"nothing passed for {service.stream_idle:g} s"))
        elif exchange.state is State.ANSWERED and _is_idle(exchange, STALL_WHEN_SHORT if short_of_room else STALL, now):
            exchange.interrupt(RefusedError(Cause.IDLE, "its client stopped reading"))


def _is_idle(exchange: Exchange, seconds: float, now: float) -> bool:
    """A slow client may take long over one piece, so what it has been delivered counts too."""
    if now - exchange.active < min(seconds, STALL_WHEN_SHORT) / 2:
        return False
    if (delivered := exchange.client.delivered()) != exchange.progress:
        exchange.progress, exchange.active = delivered, now
    return now - exchange.active > seconds
