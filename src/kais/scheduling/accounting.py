"""Enters a dispatcher's own requests in its view, between two reports."""

from kais.scheduling.view import CLOUD, View

PROBE_AFTER = 8  # requests of one service shed in a row


def note_shed(view: View, service: int) -> None:
    view.services[service].shed_in_a_row += 1


def note_sent(view: View, service: int, target: int, payload: float, expected: float, now: float) -> None:
    """`expected` is the hold time that the request is expected to have on that target."""
    host, row = view.targets[target], view.services[service]
    if row.shed_in_a_row >= PROBE_AFTER:  # the estimate may be what shed them, so let this run count for more
        row.samples = min(row.samples, max(row.samples / 2, 1.0))
    row.shed_in_a_row = 0
    view.sent[service, target] += 1
    host.demand += row.cpu
    host.backlog += row.cpu * expected
    if target == CLOUD:
        host.link_free_at = max(host.link_free_at, now) + payload / host.bandwidth


def note_answered(view: View, service: int, target: int, expected: float) -> None:
    """The request is over, however it ended. The last report can have left it at most a slot's work."""
    host, cpu = view.targets[target], view.services[service].cpu
    view.sent[service, target] -= 1
    host.demand = max(host.demand - cpu, 0.0)
    host.backlog = max(host.backlog - cpu * min(expected, view.slot), 0.0)
