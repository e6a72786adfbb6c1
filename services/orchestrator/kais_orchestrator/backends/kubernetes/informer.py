"""Keeps a local copy of a list of objects current."""

import asyncio
import logging
import time
from collections.abc import Callable
from typing import Generic, TypeVar

from kais.runtime.notifier import Notifier
from kais_orchestrator.backends.kubernetes.api import Api, ApiError, delays
from kais_orchestrator.backends.kubernetes.names import Object

log = logging.getLogger(__name__)

Item = TypeVar("Item")

WATCH_SECONDS = 30  # so a stalled watch is noticed soon after this long
PAGE = 500
LIST_RETRY_FOR = 1.0


class Informer(Generic[Item]):
    """Lists objects, follows their changes with a watch, and lists them again after any trouble."""

    def __init__(self, api: Api, path: str, transform: Callable[[Object], Item], **selectors: str) -> None:
        """Only what `transform` makes of each object is kept."""
        self.items: dict[str, Item] = {}  # by UID
        self.problem: str | None = f"{api.name} has not answered yet"  # why the items may be out of date
        self._api, self._path, self._transform, self._selectors = api, path, transform, selectors
        self.changed = Notifier()

    async def follow(self) -> None:
        """After any trouble with a watch, 410 Gone or silence alike, only a new list tells what was missed."""
        waits = delays()
        while True:
            retry_after = 0.0
            try:
                version = await self._list()
                while True:
                    began = time.monotonic()
                    version, waits = await self._watch(version), delays()
                    await asyncio.sleep(began + 1 - time.monotonic())  # a proxy may end each watch at once
            except ApiError as error:
                log.debug("listing %s again: %s", self._path, error)
                retry_after = error.retry_after
            except Exception as error:
                log.exception("cannot follow %s", self._path)
                self.problem = f"cannot follow {self._path}: {error!r}"
            await asyncio.sleep(max(next(waits), retry_after))

    async def _list(self) -> str:
        items: dict[str, Item] = {}
        query: Object = {**self._selectors, "limit": PAGE}
        while query.get("continue", True):
            try:
                page = await self._api.call("GET", self._path, retry_for=LIST_RETRY_FOR, **query)
            except ApiError as error:
                if self.problem != str(error):
                    log.warning("cannot list %s: %s", self._path, error)
                self.problem = str(error)
                raise
            items |= {item["metadata"]["uid"]: self._transform(item) for item in page["items"] or ()}
            query["continue"] = page["metadata"].get("continue")
        self.items, self.problem = items, None
        self.changed.notify()
        return page["metadata"]["resourceVersion"]

    async def _watch(self, version: str) -> str:
        async for change, item in self._api.watch(
            self._path, WATCH_SECONDS, resourceVersion=version, **self._selectors
        ):
            version = item["metadata"]["resourceVersion"]
            if change == "DELETED":
                self.items.pop(item["metadata"]["uid"], None)
            elif change != "BOOKMARK":
                self.items[item["metadata"]["uid"]] = self._transform(item)
            self.changed.notify()
        return version
