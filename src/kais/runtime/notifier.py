"""Wakes tasks when something that they wait for may have changed."""

import asyncio
from collections.abc import Callable
from contextlib import suppress


class Notifier:
    """Wakes whoever waits for it now. Unlike an event, it does not stay set."""

    def __init__(self) -> None:
        self._event = asyncio.Event()

    def notify(self) -> None:
        self._event.set()
        self._event.clear()

    async def wait(self) -> None:
        await self._event.wait()

    async def until(self, condition: Callable[[], object], seconds: float | None = None) -> bool:
        """Look at each notification, and say whether the condition came to hold in time."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not condition():
                    await self._event.wait()
        return bool(condition())
