"""Puts the trainer's parts together."""

import asyncio
import logging
import math

from kais.cluster.model import CLOUD_NAME
from kais.errors import InputError, KaisError
from kais.history.columns import check
from kais.history.log import HistoryLog
from kais.history.repeats import Repeats
from kais.runs.run import Outcome
from kais.runtime.context import Role, ServiceContext
from kais.runtime.tasks import Tasks
from kais.storage import write_atomically
from kais.transport.servers import Server
from kais.v1.trainer_pb2 import SendExperienceRequest
from kais.v1.trainer_pb2_grpc import add_TrainerServiceServicer_to_server
from kais_trainer.online import Online, start_untrained
from kais_trainer.progress import Progress
from kais_trainer.records import Records
from kais_trainer.releases import Releases
from kais_trainer.rounds import Rounds
from kais_trainer.servicer import CALLERS, Servicer
from kais_trainer.store import Store

SAVE_SECONDS = 60.0
RETRY_SECONDS = 10.0
LOOK_SECONDS = 1.0
MOST_SENDERS = 4096  # whose last message is remembered

log = logging.getLogger(__name__)


class Trainer:
    """Keeps the store of models and the records of traffic, and learns from one into the other.

    `learn_every` is the length of a round of learning, in seconds. With 0 it only keeps models and the history.
    """

    def __init__(self, context: ServiceContext, learn_every: float = 600.0) -> None:
        self._context, self._learns = context, bool(learn_every and context.policy.learned)
        self._records_file, self._saved = context.state / "records.safetensors", 0
        self._history = HistoryLog(context.state, context.policy.name)
        self._repeats = Repeats(MOST_SENDERS)
        self.records, self._progress, self._tasks = Records(), Progress(), Tasks()
        self._releases = Releases(context, Store(context.state / "models" / (context.policy.learned or "none")))
        self._rounds = Rounds(context, self._releases, self.records, self._progress, learn_every)
        self._online = Online(context, self._releases, self.records, self._progress, learn_every)
        self.server = Server(context, Role.TRAINER)
        validates = self._learns and context.policy.learned == "kais"
        servicer = Servicer(
            context, self._releases, self.records, self._progress, self._tasks, self._receive, validates
        )
        self.server.add(add_TrainerServiceServicer_to_server, servicer, CALLERS)

    async def start(self) -> None:
        await self.server.start(serving=False)
        if self._context.policy.learned:
            if self._learns:
                self.records.load(self._records_file)
                self._tasks.repeat(self._save_records, SAVE_SECONDS)
            try:
                await self._open()
            except KaisError as error:  # the consumers have models of their own, and `_work` tries again
                self._progress.report(str(error), logging.WARNING)
            self._tasks.repeat(self._work, LOOK_SECONDS)
        await self.server.set_serving(True)

    async def stop(self) -> None:
        await self.server.stop()
        await self._tasks.close()
        await self._save_records()
        self._history.close()

    async def _open(self) -> None:
        async with self._releases.lock:
            if not self._releases.fits:
                await self._releases.open()
            if not self._releases.current and self._context.policy.learned == "paper":
                await start_untrained(self._context.cluster, self._releases)
        if not self._releases.current:
            raise KaisError("there is no usable model. Give one with `kais model promote FILE`")

    async def _work(self) -> None:
        try:
            await self._open()
            if self._learns:
                await (self._online if self._context.policy.learned == "paper" else self._rounds).run()
        except Exception as error:
            self._progress.enter("off")
            self._progress.report(f"learning stopped, and will start again: {error}", logging.WARNING)
            if not isinstance(error, KaisError):
                log.exception("learning failed")
            await asyncio.sleep(RETRY_SECONDS)

    def _receive(self, experience: SendExperienceRequest) -> None:
        cluster, requests, is_cloud = self._context.cluster, experience.requests, experience.host == CLOUD_NAME
        if not (is_cloud or experience.host in cluster.eap_index):
            return
        check(requests)
        if not 0 <= experience.waited < math.inf:
            raise InputError("the time that it has waited is negative or infinite")
        if requests.service or experience.HasField("placement"):
            self._history.append(cluster, experience)
        if not self._learns or self._repeats.seen_before(experience):
            return
        if not is_cloud:
            self.records.add(experience.host, requests, cluster.service_index, experience.waited)
        elif experience.HasField("frame"):
            self.records.frame = experience.frame
        if (slot := self._online.slot) and not slot.is_full:
            slot.decided.extend(experience.decisions)
            slot.ages.extend(requests.age)
            slot.on_time.extend(outcome == Outcome.ON_TIME for outcome in requests.outcome)

    async def _save_records(self) -> None:
        if (added := self.records.added) > self._saved:
            try:
                traffic = self.records.since()
                await asyncio.to_thread(lambda: write_atomically(self._records_file, traffic.to_bytes(), 0o600))
                self._saved = added
            except KaisError as error:
                self._progress.report(str(error), logging.WARNING)
