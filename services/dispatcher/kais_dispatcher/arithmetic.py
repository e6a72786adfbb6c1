"""Runs the steps of `kais.scheduling` that every request takes, compiled once that has been done."""

from collections.abc import Callable

from kais.cluster.model import Cluster
from kais.scheduling.accounting import note_answered, note_sent
from kais.scheduling.dispatch import allowed, estimate
from kais.scheduling.estimates import (
    expected_hold_time,
    expected_run_time,
    note_arrival,
    note_run,
    note_stream,
    note_turnaround,
)
from kais.scheduling.view import Request, View, new_view


def note_dispatched(view: View, request: Request, target: int, now: float) -> tuple[float, float]:
    """Give the time that it is expected to take until its first byte, and the time that it should hold its replica."""
    hold = expected_hold_time(view, request, target)
    note_sent(view, request.service, target, request.payload, hold, now)
    return expected_run_time(view, request, target), hold


def note_over(
    view: View, service: int, target: int, hold: float, ran: float, streamed: float, turnaround: float
) -> float:
    """Enter an attempt that its service answered, and give its target's speed until then."""
    speed = view.targets[target].speed
    note_answered(view, service, target, hold)
    note_run(view, service, target, ran, False)
    note_stream(view, service, target, streamed)
    note_turnaround(view, service, turnaround)
    return speed


def has_target(view: View, service: int) -> bool:
    for target in range(len(view.targets)):  # noqa: SIM110 - numba has no generators
        if allowed(view, service, target):
            return True
    return False


def is_congested(view: View, request: Request, target: int, budget: float, now: float) -> bool:
    """Say whether it would have to queue there, and so be back later than `budget`."""
    guess = estimate(view, request, target, now)
    return guess.finish > budget and (guess.wait > 0 or view.targets[target].link_free_at > now)


class Arithmetic:
    """Offers each step under its own name. Interpreted, they would cost a third of all that a request does."""

    def __init__(self) -> None:
        self.note_arrival: Callable[..., None] = note_arrival
        self.note_dispatched: Callable[..., tuple[float, float]] = note_dispatched
        self.note_over: Callable[..., float] = note_over
        self.has_target: Callable[..., bool] = has_target
        self.is_congested: Callable[..., bool] = is_congested

    def warm_up(self, cluster: Cluster) -> None:
        from kais.compiling import compiled

        view, request = new_view(cluster), Request(0, 0, 1.0, 1.0)
        self.note_arrival = compiled(note_arrival, view, request)
        self.note_dispatched = compiled(note_dispatched, view, request, 0, 0.0)
        self.note_over = compiled(note_over, view, 0, 0, 0.0, 0.0, 0.0, 0.0)
        self.has_target = compiled(has_target, view, 0)
        self.is_congested = compiled(is_congested, view, request, 0, 0.0, 0.0)
