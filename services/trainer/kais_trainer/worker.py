"""Runs the child process in which the trainer learns, so that JAX's memory is held only while it is needed.

A job is a generator. Its arguments, the messages for its inbox and all that it yields cross a pair of private pipes.
"""

import asyncio
import contextlib
import os
import pickle
import pkgutil
import queue
import signal
import sys
import threading
from collections.abc import AsyncIterator
from typing import Any, BinaryIO

from kais.errors import KaisError
from kais.parallel import ONE_THREAD

NICENESS = 19
INBOX = 64  # messages
BACKLOG_BYTES = 16 * 2**20  # waiting for the pipe


class Worker:
    """Exchanges messages with one job's process."""

    def __init__(self, process: asyncio.subprocess.Process) -> None:
        assert process.stdin and process.stdout
        self._process, self._input, self._output = process, process.stdin, process.stdout

    def offer(self, message: object) -> None:
        """It is dropped if the worker has fallen far behind."""
        if not self._input.is_closing() and self._input.transport.get_write_buffer_size() < BACKLOG_BYTES:
            self._input.write(_framed(message))

    async def receive(self) -> Any:
        try:
            size = int.from_bytes(await self._output.readexactly(8))
            message = pickle.loads(await self._output.readexactly(size))
        except asyncio.IncompleteReadError:
            raise KaisError(f"the training process ended with the status {await self._process.wait()}") from None
        if isinstance(message, KaisError):
            raise message
        return message


@contextlib.asynccontextmanager
async def working(job: str, *arguments: object, niceness: int = NICENESS) -> AsyncIterator[Worker]:
    """Run `job`, named as `module:function`, until the block ends."""
    pipe, command = asyncio.subprocess.PIPE, (sys.executable, "-P", "-m", __name__, job, str(niceness))
    process = await asyncio.create_subprocess_exec(*command, stdin=pipe, stdout=pipe, env=os.environ | ONE_THREAD)
    try:
        worker = Worker(process)
        worker.offer(arguments)
        yield worker
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.communicate()


def _framed(message: object) -> bytes:
    data = pickle.dumps(message)
    return len(data).to_bytes(8) + data


def _listen(source: BinaryIO, inbox: queue.Queue) -> None:
    """The pipe closes when the trainer dies, however it dies, and then so does the worker."""
    try:
        while size := int.from_bytes(source.read(8)):
            inbox.put(pickle.loads(source.read(size)))
    finally:
        os._exit(0)


def _main(job: str, niceness: str) -> None:
    os.nice(int(niceness))
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # a terminal's Ctrl-C is for the trainer, which then ends this
    source, output = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that a stray print cannot get into the pipe
    inbox: queue.Queue = queue.Queue(INBOX)
    threading.Thread(target=_listen, args=(source, inbox), daemon=True).start()
    with contextlib.suppress(BrokenPipeError), output:
        try:
            for message in pkgutil.resolve_name(job)(*inbox.get(), inbox=inbox):
                output.write(_framed(message))
                output.flush()
        except KaisError as error:
            output.write(_framed(error))


if __name__ == "__main__":
    _main(*sys.argv[1:])
