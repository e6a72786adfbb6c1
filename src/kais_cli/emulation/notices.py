"""Delays an executor's notices to its dispatchers, as an emulated link would."""

import asyncio
import math
from collections import defaultdict, deque

from kais.transport.frames import Occupancy
from kais.transport.link import Link


class DelayedNotices:
    """Holds each notice for its delay, and keeps those for one dispatcher in their order."""

    def __init__(self) -> None:
        self._travelling: defaultdict[str, deque[tuple[Link, Occupancy]]] = defaultdict(deque)  # by dispatcher

    def put(self, dispatcher: str, link: Link, notice: Occupancy, delay: float) -> None:
        self._travelling[dispatcher].append((link, notice))
        if delay:
            asyncio.get_running_loop().call_later(delay, self.deliver, dispatcher, notice.sequence)
        else:
            self.deliver(dispatcher)

    def deliver(self, dispatcher: str, through: float = math.inf) -> None:
        """Send that dispatcher's notices now, up to and including the sequence number `through`."""
        travelling = self._travelling[dispatcher]
        while travelling and travelling[0][1].sequence <= through:
            link, notice = travelling.popleft()
            link.notify(notice)
