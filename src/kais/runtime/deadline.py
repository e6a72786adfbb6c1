"""Bounds the time of a request's task, at less cost than `asyncio.timeout`."""

import asyncio
import math
from time import monotonic
from typing import Self

SWEEP_PERIOD = 0.25  # seconds between an owner's calls of `watch`
NEAR = 0.6  # seconds, which is over two of those


class Deadline:
    """Raises TimeoutError from its block at the time `due`, on the monotonic clock.

    Most requests end long before their deadline. So it has a timer only once that is near, for which its owner
    calls `watch` regularly.
    """

    __slots__ = ("_loop", "_task", "_timer", "due", "expired")

    def __init__(self, loop: asyncio.AbstractEventLoop, due: float) -> None:
        self.due, self.expired = due, False
        self._loop = loop
        self._task: asyncio.Task | None = None
        self._timer: asyncio.TimerHandle | None = None

    def __enter__(self) -> Self:
        self._task = asyncio.current_task(self._loop)
        self.watch(monotonic())
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        task, self._task = self._task, None
        if self._timer:
            self.move(math.inf)
        if self.expired and task and not task.uncancel() and kind is asyncio.CancelledError:
            raise TimeoutError from None

    def move(self, due: float) -> None:
        """It may be infinite."""
        if self._timer:
            self._timer.cancel()
            self._timer = None
        self.due = due
        if due < math.inf:
            self.watch(monotonic())

    def watch(self, now: float) -> None:
        if self.due - now < NEAR and self._task and not (self._timer or self.expired):
            self._timer = self._loop.call_later(self.due - now, self._expire)

    def _expire(self) -> None:
        self.expired, self._timer = True, None
        if self._task:
            self._task.cancel()
