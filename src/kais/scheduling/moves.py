"""Defines placement moves, and the one guard that every policy's proposals go through."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kais.scheduling.view import CLOUD, View


class Move(NamedTuple):
    """Adds a replica of a service to a node, or removes one."""

    node: int
    service: int
    change: int  # 1 adds a replica, and -1 removes one
    reason: str = ""


def replica_counts(view: View) -> np.ndarray:
    """[service, target]: replicas that are ready or starting at the edge."""
    counts = view.pools.ready + view.pools.starting
    counts[:, CLOUD] = 0
    return counts


def idle_replicas(view: View) -> np.ndarray:
    """[service, target]: ready replicas that no request runs on or waits for."""
    needed = -(-view.pools.load // view.services.concurrency[:, None])
    idle = np.maximum(view.pools.ready - needed, 0)
    idle[:, CLOUD] = 0
    return idle


def guard(view: View, proposed: Iterable[Move]) -> list[Move]:
    """The proposed moves that are allowed, in their order, and then any that `min_replicas` calls for.

    Nothing changes on a node without a fresh report. A busy replica may be removed, which drains it, but only an idle
    one's memory can be spent by a later move.
    """
    state = _Guard(view)
    allowed = [move for move in proposed if state.enter(move)]
    for service in np.flatnonzero(state.totals < view.services.min_replicas):
        while state.totals[service] < view.services.min_replicas[service] and (moves := state.anywhere(int(service))):
            allowed += moves
    return allowed


class _Guard:
    """The placement as the moves so far have left it."""

    def __init__(self, view: View) -> None:
        self.targets, self.services = view.targets, view.services
        self.available = view.targets.available
        self.totals = replica_counts(view).sum(axis=1)
        self.ready = view.pools.ready.copy()
        self.idle = idle_replicas(view)
        self.free = view.targets.memory - view.targets.memory_used

    def enter(self, move: Move) -> bool:
        node, service = move.node, move.service
        if not (CLOUD < node < len(self.targets) and 0 <= service < len(self.services) and move.change in (1, -1)):
            raise ValueError(f"not a move on this cluster: {move}")
        if not self.available[node]:
            return False
        return self._add(node, service) if move.change > 0 else self._remove(node, service)

    def anywhere(self, service: int) -> list[Move]:
        """Place a replica where most memory is free, if need be in place of idle ones that others can spare."""
        reason, cpu = "below min_replicas", self.services[service].cpu
        for node in map(int, np.argsort(-self.free[1:], kind="stable") + 1):
            if self.enter(move := Move(node, service, 1, reason)):
                return [move]
        for node in map(int, np.flatnonzero(self.available & ~self.targets.cordoned & (self.targets.cpu >= cpu))):
            spare = np.clip(self.totals - self.services.min_replicas, 0, self.idle[:, node])
            victims = np.repeat(np.arange(len(spare)), spare)
            room = self.free[node] + np.cumsum(self.services.memory[victims])
            needed = int(np.searchsorted(room, self.services.memory[service])) + 1
            if needed <= len(victims):
                moves = [Move(node, int(victim), -1, "to make room") for victim in victims[:needed]]
                return [move for move in (*moves, Move(node, service, 1, reason)) if self.enter(move)]
        return []

    def _add(self, node: int, service: int) -> bool:
        row, host = self.services[service], self.targets[node]
        if self.totals[service] >= row.max_replicas or row.memory > self.free[node]:
            return False
        if host.cordoned or row.cpu > host.cpu:
            return False
        self.free[node] -= row.memory
        self.totals[service] += 1
        return True

    def _remove(self, node: int, service: int) -> bool:
        if self.ready[service, node] <= 0 or self.totals[service] <= self.services.min_replicas[service]:
            return False
        self.ready[service, node] -= 1
        self.totals[service] -= 1
        if self.idle[service, node] > 0:
            self.idle[service, node] -= 1
            self.free[node] += self.services.memory[service]
        return True
