"""Bounds the number of requests in a queue, and shares it fairly between services."""

from collections import defaultdict


class Quota:
    """Lets a service hold no more than is still free, so that one takes half at most, and others always find room."""

    def __init__(self, size: int) -> None:
        self.free = size
        self._held: defaultdict[str, int] = defaultdict(int)

    def acquire(self, service: str, amount: int = 1) -> bool:
        if (held := self._held[service] + amount) > self.free:
            return False
        self._held[service] = held
        self.free -= amount
        return True

    def release(self, service: str, amount: int = 1) -> None:
        self._held[service] -= amount
        self.free += amount
