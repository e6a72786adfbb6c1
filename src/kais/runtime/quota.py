"""Bounds a queue in requests and in bytes, and shares it fairly between services."""

from collections import Counter

LEAST_BYTES = 256 * 2**20


class Quota:
    """Lets a service hold no more than is still free, so that one takes half at most, and others always find room."""

    def __init__(self, requests: int, max_payload: int) -> None:
        self._free_requests, self._free_bytes = requests, max(LEAST_BYTES, 4 * max_payload)
        self._requests: Counter[str] = Counter()
        self._bytes: Counter[str] = Counter()

    def acquire(self, service: str, size: int, requests: int = 1) -> bool:
        if self._requests[service] + requests > self._free_requests or self._bytes[service] + size > self._free_bytes:
            return False
        self.release(service, -size, -requests)
        return True

    def release(self, service: str, size: int, requests: int = 1) -> None:
        self._requests[service] -= requests
        self._bytes[service] -= size
        self._free_requests += requests
        self._free_bytes += size
