"""Keeps the model of a dispatcher, an encoder or the orchestrator current."""

import asyncio
import logging
from collections.abc import Callable

import grpc

from kais.cluster.model import CLOUD_NAME, Cluster
from kais.errors import InputError, KaisError
from kais.networks.file import check_fits, checksum, load_model, misfit, model_from_bytes
from kais.networks.model import Model
from kais.runtime import metrics
from kais.runtime.context import Role, ServiceContext
from kais.runtime.tasks import Tasks
from kais.storage import write_atomically
from kais.transport.channels import Channels
from kais.v1.trainer_pb2 import FollowModelRequest, ModelConsumer
from kais.v1.trainer_pb2_grpc import TrainerServiceStub

RECONNECT_SECONDS = 1.0

log = logging.getLogger(__name__)


class ModelFeed:
    """Follows the model that the trainer has in service.

    `model` is the last good one on disk, else the starting one, until the trainer sends another.

    Where it is None, the owner serves with the heuristic. `on_change` is called when it or `explore` changes.
    """

    def __init__(
        self, context: ServiceContext, role: Role | str, on_change: Callable[[], object] = lambda: None
    ) -> None:
        self.model: Model | None = None
        self.explore = False
        self._context, self._role, self._on_change = context, str(role), on_change
        self._cluster = context.cluster
        self._path = context.state / "last-good" / f"{context.policy.learned}-{role}-{context.host}.safetensors"
        self._problem = ""
        self._channels, self._tasks = Channels(context), Tasks()
        self._call: grpc.aio.StreamStreamCall | None = None
        if context.policy.learned:
            self.model = self._from_disk()
            context.subscribe(self.use_cluster)

    @property
    def problem(self) -> str:
        if self._context.policy.learned and self.model is None:
            return f"serving with the heuristic: {self._problem or 'no model has come from the trainer yet'}"
        return self._problem

    async def start(self) -> None:
        if self._context.policy.learned:
            labels = (self._role, self._context.host)
            metrics.MODEL_VERSION.follow(self, lambda: {labels: self.model.version} if self.model else {})
            if (Role.TRAINER, CLOUD_NAME) in self._context.directory:
                self._tasks.repeat(self._follow, RECONNECT_SECONDS)

    async def stop(self) -> None:
        metrics.forget(self)
        await self._tasks.close()
        await self._channels.close()

    def use_cluster(self, cluster: Cluster) -> None:
        """A `paper` model is tied to its numbers of nodes and services, so it may stop fitting, or fit again."""
        self._cluster = cluster
        if self.model and not misfit(self.model, cluster):
            return
        if self._context.policy.learned:
            self.model = self._from_disk()
            self._on_change()
            if self._call:  # so that the trainer hears of it, and offers its model again
                self._call.cancel()

    def _from_disk(self) -> Model | None:
        self._problem = ""
        for load in (self._last_good, lambda: self._context.model):
            try:
                if model := load():
                    return self._checked(model)
            except InputError as error:
                self._note_problem(str(error))
        return None

    def _last_good(self) -> Model | None:
        return load_model(self._path) if self._path.exists() else None

    def _checked(self, model: Model) -> Model:
        check_fits(model, self._cluster, f"version {model.version}", self._context.policy.learned)
        return model

    def _note_problem(self, problem: str) -> None:
        self._problem = problem
        log.warning("%s", problem)

    async def _follow(self) -> None:
        self._call = call = self._channels.stub(TrainerServiceStub, Role.TRAINER).FollowModel()
        try:
            while True:
                await call.write(self._report())
                if (offer := await call.read()) is grpc.aio.EOF:
                    return
                if offer.model:
                    await self._take(offer.model)
                self._set_explore(offer.explore)
        except asyncio.InvalidStateError:  # a write to a call that has just ended
            return
        finally:
            call.cancel()
            self._set_explore(False)  # nobody is learning from it now

    def _report(self) -> FollowModelRequest:
        version, held = (self.model.version, checksum(self.model.params)) if self.model else (None, "")
        consumer = ModelConsumer(role=self._role, host=self._context.host, version=version, problem=self.problem)
        return FollowModelRequest(consumer=consumer, checksum=held)

    async def _take(self, data: bytes) -> None:
        try:
            model = self._checked(await asyncio.to_thread(model_from_bytes, data, "the trainer's model"))
        except InputError as error:
            self._note_problem(f"refused {error}")
            return
        self.model, self._problem = model, ""
        self._on_change()
        try:
            await asyncio.to_thread(write_atomically, self._path, data)
        except KaisError as error:
            self._note_problem(f"version {model.version} serves, but will not outlast a restart: {error}")

    def _set_explore(self, explore: bool) -> None:
        if explore != self.explore:
            self.explore = explore
            self._on_change()
