"""Computes the delays of an emulated link. The time is an argument."""

from kais.cluster.model import Link


class EmulatedLink:
    """Delays payloads by a link's latency and bandwidth.

    A LAN carries every payload at once. The WAN is `shared`, and carries them first in, first out.
    """

    def __init__(self, link: Link, shared: bool) -> None:
        self.link, self.shared = link, shared
        self._free_at = 0.0

    def backlog(self, now: float) -> float:
        return max(self._free_at - now, 0.0)

    def drops(self, now: float, due: float) -> bool:
        """Whether a payload's deadline would pass before its turn."""
        return now + self.backlog(now) >= due

    def carry(self, size: int, now: float) -> float:
        """Take a payload on, and give the seconds until it has arrived."""
        if not size:
            return self.link.latency
        through = self.backlog(now) + size / self.link.bandwidth
        if self.shared:
            self._free_at = now + through
        return through + self.link.latency
