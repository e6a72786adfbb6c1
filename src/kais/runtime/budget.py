"""Bounds the bytes that a dispatcher or an executor holds. Room is leased before the bytes are read."""

from typing import Self

from kais.runtime import metrics
from kais.runtime.context import ServiceContext
from kais.runtime.notifier import Notifier
from kais.runtime.quota import Quota

LEAST_BYTES = 256 * 2**20  # in each direction
FIRST_WINDOW = 32 * 2**10  # of its answer, which every request leases with its payload, so that a small one never waits
PLENTY = 0.75  # the share that must stay free after a loan


class Budget:
    """Holds the room for one direction. A service's share is that of a `Quota`."""

    def __init__(self, size: int) -> None:
        self.size, self.quota = size, Quota(size)
        self.waiting = 0  # leases that wait for room
        self.overdrawn: Lease | None = None
        self.released = Notifier()

    @property
    def used(self) -> int:
        return self.size - self.quota.free

    def resize(self, size: int) -> None:
        self.quota.free += size - self.size
        self.size = size


class Lease:
    """Holds one request's part of a budget, until it is closed."""

    __slots__ = ("_budget", "_service", "size")

    def __init__(self, budget: Budget, service: str) -> None:
        self._budget, self._service, self.size = budget, service, 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def take(self, size: int) -> bool:
        if taken := self._budget.quota.acquire(self._service, size):
            self.size += size
        return taken

    def borrow(self, size: int) -> bool:
        """Take room that only makes a transfer faster, if there is plenty."""
        return self._budget.quota.free - size >= PLENTY * self._budget.size and self.take(size)

    async def wait_for(self, size: int) -> None:
        """Take room once there is some. One lease at a time may overdraw, or all could wait for each other's room."""
        budget = self._budget
        while not self.take(size):
            if budget.overdrawn in (None, self):
                budget.overdrawn = self
                budget.quota.release(self._service, -size)
                self.size += size
                return
            budget.waiting += 1
            try:
                await budget.released.wait()
            finally:
                budget.waiting -= 1

    def close(self) -> None:
        if self.size:
            budget = self._budget
            budget.quota.release(self._service, self.size)
            self.size = 0
            if budget.overdrawn is self:
                budget.overdrawn = None
            if budget.waiting:
                budget.released.notify()


class Budgets:
    """Holds a budget for requests and one for answers, so that requests can never leave their answers no room."""

    def __init__(self, context: ServiceContext) -> None:
        self.requests, self.answers = Budget(0), Budget(0)
        self._host = context.host
        self._resize(context.cluster.max_payload)
        context.subscribe(lambda cluster: self._resize(cluster.max_payload))

    def used(self) -> metrics.Samples:
        return {(self._host, "requests"): self.requests.used, (self._host, "answers"): self.answers.used}

    def _resize(self, max_payload: int) -> None:
        for budget in self.requests, self.answers:
            budget.resize(max(LEAST_BYTES, 4 * max_payload))
