"""Keeps a link to each executor."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress

import grpc

from kais.runtime.context import Role, ServiceContext
from kais.runtime.tasks import Tasks, is_cancelling
from kais.transport.channels import Channels
from kais.transport.frames import FrameError, Hello, Notice, Vacancy, greeting
from kais.transport.link import Link

log = logging.getLogger(__name__)

LINK = "/kais.v1.ExecutorService/Link"


class Links:
    """Opens links ahead of the requests, and again when they end, move or get new credentials."""

    def __init__(self, context: ServiceContext, on_vacancy: Callable[[str, str, int], None]) -> None:
        self.host, self.on_vacancy = context.host, on_vacancy
        self.problems: dict[str, str] = {}  # by target
        self._channels, self._tasks = Channels(context), Tasks()
        self._peers: dict[str, _Peer] = {}

    def maintain(self, executors: dict[str, str]) -> None:
        for gone in self._peers.keys() - executors.keys():
            del self._peers[gone]
            self.problems.pop(gone, None)
            self._channels.forget(Role.EXECUTOR, gone)
        for target, address in executors.items():
            self._peer(target, address)

    def ready(self, target: str, address: str) -> Link | None:
        peer = self._peers.get(target)
        return peer.link if peer and peer.greeted and not peer.link.closing and peer.address == address else None

    async def reach(self, target: str, address: str, seconds: float) -> Link | None:
        """None if it cannot be reached. Nothing has been sent, so the request may go elsewhere."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._peer(target, address).settled.wait()
        return self.ready(target, address)

    async def close(self) -> None:
        await self._tasks.close()
        await self._channels.close()

    def refuses(self, target: str, hello: Hello) -> bool:
        """Say whether this dispatcher cannot use that executor, and keep the reason for the status."""
        known = self.problems.pop(target, None)
        if problem := hello._replace(host=target).mismatch("executor", f"the dispatcher of {self.host}"):
            self.problems[target] = problem
            if problem != known:
                log.error("%s", problem)
        return bool(problem)

    def _peer(self, target: str, address: str) -> "_Peer":
        peer, channel = self._peers.get(target), self._channels.channel(Role.EXECUTOR, target, address)
        if peer is None or peer.link.closing or peer.channel is not channel:
            if peer:
                peer.link.close_when_idle()
            peer = self._peers[target] = _Peer(self, target, address, channel)
            self._tasks.spawn(peer.run())
        return peer


class _Peer:
    """Holds one link, from its greeting to its end."""

    def __init__(self, links: Links, target: str, address: str, channel: grpc.aio.Channel) -> None:
        self.address, self.channel = address, channel
        self.link = Link(self._on_notice)
        self.link.notify(greeting(links.host))
        self.greeted = False
        self.settled = asyncio.Event()  # it has been greeted, or never will be
        self._links, self._target = links, target

    async def run(self) -> None:
        call: grpc.aio.StreamStreamCall = self.channel.stream_stream(LINK)()
        writer, detail = asyncio.create_task(self._write(call)), "the link to its executor ended"
        try:
            while isinstance(batch := await call.read(), bytes):
                self.link.read(batch)
        except grpc.aio.AioRpcError as error:
            detail += f" with {error.code().name}"
            if error.code() == grpc.StatusCode.UNIMPLEMENTED:
                self._links.refuses(self._target, Hello(self._target))
        except FrameError as error:
            log.warning("the link to %s is closed: %s", self._target, error)
        except asyncio.CancelledError:
            if is_cancelling():
                raise
        finally:
            self.link.cut(detail)
            self.settled.set()
            writer.cancel()
            call.cancel()

    async def _write(self, call: grpc.aio.StreamStreamCall) -> None:
        with suppress(grpc.aio.BaseError, asyncio.InvalidStateError):  # the reader is told too
            await call.wait_for_connection()
            await self.link.write_all(call.write)
            await call.done_writing()

    def _on_notice(self, notice: Notice) -> None:
        if type(notice) is Vacancy:
            self._links.on_vacancy(notice.service, self._target, notice.others)
            return
        if type(notice) is Hello and not self._links.refuses(self._target, notice):
            self.greeted = True
        else:
            self.link.close_when_idle()
        self.settled.set()
