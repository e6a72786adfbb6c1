"""Runs a live command on uvloop, until it is done or told to stop."""

import asyncio
import signal
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any, TypeVar

Result = TypeVar("Result")


def raise_file_limit() -> None:
    """Every connection is a file, and the usual soft limit is about a thousand."""
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 2**16)), hard))


def run_until_signal(work: Coroutine[Any, Any, Result]) -> Result | None:
    """SIGINT, SIGTERM and SIGHUP cancel the work, which cleans up, and the result is None. A second hurries that."""
    import uvloop

    async def guarded() -> Result | None:
        task = asyncio.ensure_future(work)
        for each in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if each != signal.SIGHUP or signal.getsignal(each) != signal.SIG_IGN:  # as under nohup
                asyncio.get_running_loop().add_signal_handler(each, task.cancel)
        await asyncio.wait([task])
        return None if task.cancelled() else task.result()

    raise_file_limit()
    return uvloop.run(guarded())
