"""Decides which model is in service. Every change is checked, then stored, and only then announced."""

import asyncio
import logging
from typing import NamedTuple

from kais.errors import InputError
from kais.networks.file import check_fits, checksum, is_shipped, misfit, model_to_bytes
from kais.networks.model import Model
from kais.runtime import metrics
from kais.runtime.context import ServiceContext
from kais.runtime.notifier import Notifier
from kais_trainer.store import Store

log = logging.getLogger(__name__)


class Release(NamedTuple):
    """Holds a model in service, ready to be sent."""

    model: Model
    data: bytes
    checksum: str

    @property
    def identity(self) -> tuple[int, str]:
        return self.model.version, self.checksum


class Releases:
    """Promotes, refuses and rolls back versions.

    Hold `lock` over each change, and over the look at `current` that it depends on.
    """

    def __init__(self, context: ServiceContext, store: Store) -> None:
        self.store, self.lock = store, asyncio.Lock()
        self.current: Release | None = None
        self.explore = False
        self.changed = Notifier()
        self._context = context

    @property
    def fits(self) -> bool:
        """There is a model in service, and no change to the cluster has outgrown it."""
        return self.current is not None and not misfit(self.current.model, self._context.cluster)

    def set_explore(self, explore: bool) -> None:
        self.explore = explore
        self.changed.notify()

    async def open(self) -> None:
        """Serve what served before, unless the trainer was given another model to start with. There may be none."""
        self.current = None
        start = self._context.model
        if start and misfit(start, self._context.cluster):  # the cluster has changed since
            start = None
        goes_on = start is None or checksum(start.params) == self.store.index.started_with
        if goes_on and (release := await self._first_usable(self.store.index.served)):
            if release.model.version != self.store.serving:
                reason = f"version {self.store.serving} cannot be used"
                await asyncio.to_thread(self.store.promote, release.model.version, reason)
            self._serve(release)
        elif start:
            version = await self.add(start, "shipped" if is_shipped(start) else "--model")
            await self.promote(version, "the trainer started with it")
            await asyncio.to_thread(self.store.note_start, checksum(start.params))

    async def add(self, model: Model, source: str) -> int:
        check_fits(model, self._context.cluster, source, self._context.policy.learned)
        return await asyncio.to_thread(self.store.add, model, source)

    async def promote(self, version: int, reason: str, rate_to_keep: float | None = None) -> None:
        release = await asyncio.to_thread(self._load, version)
        await asyncio.to_thread(self.store.promote, version, reason, rate_to_keep)
        metrics.MODELS.labels("promoted").inc()
        self._serve(release)

    async def refuse(self, version: int, reason: str) -> None:
        await asyncio.to_thread(self.store.refuse, version, reason)
        metrics.MODELS.labels("refused").inc()

    async def roll_back(self, reason: str) -> int:
        if not (release := await self._first_usable(self.store.index.served[:-1])):
            raise InputError(f"no usable version served before version {self.store.serving}")
        await asyncio.to_thread(self.store.roll_back, release.model.version, reason)
        metrics.MODELS.labels("rolled_back").inc()
        self._serve(release)
        return release.model.version

    async def _first_usable(self, served: list[int]) -> Release | None:
        for version in reversed(served):
            try:
                return await asyncio.to_thread(self._load, version)
            except InputError as error:
                log.warning("%s", error)
        return None

    def _load(self, version: int) -> Release:
        model = self.store.load(version)
        check_fits(model, self._context.cluster, f"version {version}", self._context.policy.learned)
        return Release(model, model_to_bytes(model), checksum(model.params))

    def _serve(self, release: Release) -> None:
        self.current = release
        log.info("version %d of the model is in service", release.model.version)
        self.changed.notify()
