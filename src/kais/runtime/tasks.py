"""Gives a service's background tasks an owner."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

import grpc

log = logging.getLogger(__name__)


class Tasks:
    """Starts background tasks, and cancels and awaits them when it closes.

    Unlike a TaskGroup, it outlives a block, and a task that fails is logged and takes no other with it.
    """

    def __init__(self) -> None:
        self._running: set[asyncio.Task] = set()

    def __len__(self) -> int:
        return len(self._running)

    def spawn(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task:
        return self.adopt(asyncio.create_task(work))

    def adopt(self, task: asyncio.Task) -> asyncio.Task:
        self._running.add(task)
        task.add_done_callback(self._finished)
        return task

    def repeat(self, step: Callable[[], Awaitable[object]], period: float) -> asyncio.Task:
        """Start `step` every `period` seconds, one at a time. It may be a stream, which is then opened again."""
        return self.spawn(_repeat(step, period))

    async def wait(self, seconds: float) -> None:
        """Give the tasks that run now this long to finish."""
        if self._running:
            await asyncio.wait(self._running, timeout=seconds)

    async def close(self) -> None:
        for task in self._running:
            task.cancel()
        await asyncio.gather(*self._running, return_exceptions=True)

    def _finished(self, task: asyncio.Task) -> None:
        self._running.discard(task)
        # Asking makes a cancelled task let go of its error, whose frames could keep a payload until a collection.
        try:
            error = task.exception()
        except asyncio.CancelledError:
            return
        if error:
            log.error("a background task failed", exc_info=error)


def is_cancelling() -> bool:
    """Whether a CancelledError is this task's own. gRPC raises it too, for a call whose channel was closed."""
    task = asyncio.current_task()
    return bool(task and task.cancelling())


async def _repeat(step: Callable[[], Awaitable[object]], period: float) -> None:
    loop = asyncio.get_running_loop()
    while True:
        began = loop.time()
        try:
            await step()
        except grpc.aio.AioRpcError as error:  # peers come and go
            log.debug("a call failed: %s: %s", error.code().name, error.details())
        except asyncio.CancelledError:
            if is_cancelling():
                raise
        except Exception:
            log.exception("a periodic step failed")
        await asyncio.sleep(max(began + period - loop.time(), 0.0))
