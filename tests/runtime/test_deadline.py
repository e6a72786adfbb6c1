import asyncio
import math
from time import monotonic

import pytest

from kais.runtime.deadline import NEAR, Deadline


async def wait_under(deadline):
    with deadline:
        await asyncio.Event().wait()


async def test_a_distant_deadline_expires_once_its_owner_has_watched_it_come_near():
    deadline = Deadline(asyncio.get_running_loop(), due := monotonic() + NEAR + 0.05)
    task = asyncio.create_task(wait_under(deadline))
    while not task.done():
        await asyncio.sleep(0.05)
        deadline.watch(monotonic())
    assert isinstance(task.exception(), TimeoutError) and monotonic() > due - 0.01


async def test_a_deadline_that_was_moved_away_does_not_expire_and_another_cancellation_stays_one():
    deadline = Deadline(asyncio.get_running_loop(), monotonic() + 0.5)
    task = asyncio.create_task(wait_under(deadline))
    await asyncio.sleep(0)
    deadline.move(math.inf)
    await asyncio.sleep(0.6)
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
