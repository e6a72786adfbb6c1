"""Sends the trainer what it learns from and keeps as history. No request waits for that.

While the trainer is away, the newest requests are kept for it, within a bound.
"""

import asyncio
import secrets
import time
from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import grpc
import numpy as np

from kais.cluster.model import CLOUD_NAME, Cluster
from kais.history.columns import NAMED, OPTIONAL
from kais.networks.file import Arrays, arrays_to_bytes
from kais.runtime.context import Role, ServiceContext
from kais.runtime.tasks import Tasks
from kais.scheduling.room import replica_counts
from kais.scheduling.routes import LONGEST_ROUTE
from kais.scheduling.view import CLOUD, View
from kais.transport.channels import Channels
from kais.v1.orchestrator_pb2 import ReplicaChange
from kais.v1.trainer_pb2 import FinishedRequests, FrameRecord, PlacementRecord, SendExperienceRequest
from kais.v1.trainer_pb2_grpc import TrainerServiceStub

PERIOD = 1.0  # seconds; `paper` rewards each slot, and so sends in each
SEND_SECONDS, LAST_SECONDS = 5.0, 3.0  # for one message; for all that is left at a stop
MOST_REQUESTS, MOST_AT_ONCE, MOST_CHANGES = 50_000, 2_000, 10_000
MOST_DECISION_BYTES = 4 * 2**20
LARGEST_SIZE = 2**32 - 1
COLUMNS = ("service", "age", "deadline", "payload", "answer", "outcome", "run_time", "cut_off", *OPTIONAL)
WHOLE = ("payload", "answer", "outcome", "wan_bytes", "lan_bytes")


class ExperienceSender:
    """Collects finished requests, decisions, frames and placements, and sends them to the trainer in batches."""

    def __init__(self, context: ServiceContext) -> None:
        self._context = context
        self._listened_to = (Role.TRAINER, CLOUD_NAME) in context.directory
        self._requests: deque[tuple] = deque(maxlen=MOST_REQUESTS if self._listened_to else 0)
        self._decisions: list[bytes] = []
        self._frame: FrameRecord | None = None
        self._changes: deque[tuple[float, ReplicaChange]] = deque(maxlen=MOST_CHANGES)
        self._nodes: list[PlacementRecord.Node] | None = None
        self._unanswered: tuple[float, SendExperienceRequest] | None = None
        self._id, self._sequence, self._unsent = secrets.randbits(64), 0, 0
        self._channels, self._tasks = Channels(context), Tasks()

    async def start(self) -> None:
        if self._listened_to:
            self._tasks.repeat(self._send, self._context.cluster.timing.slot if self._is_paper else PERIOD)

    async def stop(self) -> None:
        await self._tasks.close()
        with suppress(grpc.aio.AioRpcError, TimeoutError):
            async with asyncio.timeout(LAST_SECONDS):
                await self._send()
        await self._channels.close()

    def request(
        self,
        service: str,
        age: float,
        deadline: float,
        payload: int,
        answer: int,
        outcome: int,
        run_time: float = 0.0,
        cut_off: bool = False,
        stream: float = 0.0,
        route: str = "",
        journey: tuple[str, str, float, float, float, float, int, int] = ("", "", 0.0, 0.0, 0.0, 0.0, 0, 0),
    ) -> None:
        """A request is over. The arguments are the columns of `FinishedRequests`; `journey` has those from `target`."""
        arrival, self._unsent = time.monotonic() - age, self._unsent + 1
        self._requests.append(
            (service, arrival, deadline, payload, answer, outcome, run_time, cut_off, stream, route, *journey)
        )

    def placement(self, changes: Iterable[ReplicaChange], replicas: dict[str, list[str]]) -> None:
        """`replicas` has the services on each node, after those changes."""
        if self._listened_to:
            self._changes.extend((time.monotonic() - change.age, change) for change in changes)
            self._nodes = [PlacementRecord.Node(name=name, replicas=held) for name, held in replicas.items()]

    def decisions(self, experience: Arrays) -> None:
        """What a policy's `experience()` returned."""
        if experience and self._listened_to and sum(map(len, self._decisions)) < MOST_DECISION_BYTES:
            self._decisions.append(arrays_to_bytes(experience, {}))

    def frame(self, cluster: Cluster, view: View) -> None:
        if not (self._listened_to and self._context.policy.learned):
            return
        names, counts, targets = np.array(list(cluster.service_index)), replica_counts(view), view.targets
        self._frame = FrameRecord(wan_latency=targets.latency[CLOUD], wan_bandwidth=targets.bandwidth[CLOUD])
        columns = cluster.target_names, targets.available.tolist(), targets.speed.tolist(), counts.T
        for name, available, speed, replicas in zip(*columns, strict=True):
            self._frame.targets.add(name=name, available=available, speed=speed, replicas=names.repeat(replicas))

    @property
    def _is_paper(self) -> bool:
        return self._context.policy.learned == "paper"

    async def _send(self) -> None:
        """A message is sent until it is answered or refused."""
        more = True
        while more and (
            self._unanswered or self._requests or self._decisions or self._frame or self._nodes is not None
        ):
            more = bool(self._unanswered) or len(self._requests) > MOST_AT_ONCE
            made, message = self._unanswered = self._unanswered or (time.monotonic(), self._next_message())
            message.waited = time.monotonic() - made
            trainer = self._channels.stub(TrainerServiceStub, Role.TRAINER)
            try:
                await trainer.SendExperience(message, timeout=SEND_SECONDS, compression=grpc.Compression.Gzip)
            except grpc.aio.AioRpcError as error:
                message.ClearField("decisions")  # they are of use only at once
                if error.code() != grpc.StatusCode.INVALID_ARGUMENT:
                    raise
            self._unanswered = None

    def _next_message(self) -> SendExperienceRequest:
        now, dropped, self._sequence = time.monotonic(), self._unsent - len(self._requests), self._sequence + 1
        rows = [self._requests.popleft() for _ in range(min(len(self._requests), MOST_AT_ONCE))]
        message = SendExperienceRequest(
            host=self._context.host,
            requests=_finished(rows, now) if rows else None,
            frame=self._frame,
            decisions=self._decisions,
            sender=self._id,
            sequence=self._sequence,
            dropped=dropped,
        )
        if self._nodes is not None:
            for at, change in self._changes:
                change.age = now - at
            message.placement.CopyFrom(PlacementRecord(changes=[each for _, each in self._changes], nodes=self._nodes))
        self._changes.clear()
        self._decisions, self._frame, self._nodes, self._unsent = [], None, None, len(self._requests)
        return message


def _finished(rows: Sequence[tuple], now: float) -> FinishedRequests:
    fields: dict[str, Any] = {}
    for name, values in zip(COLUMNS, zip(*rows, strict=True), strict=True):
        if name in OPTIONAL and not any(values):
            continue
        if name in NAMED:
            fields[NAMED[name]], fields[name] = _numbered(values, LONGEST_ROUTE if name == "route" else None)
        else:
            numbers = np.clip(now - np.array(values) if name == "age" else np.array(values, float), 0, LARGEST_SIZE)
            fields[name] = numbers.astype(bool if name == "cut_off" else int if name in WHOLE else float).tolist()
    return FinishedRequests(**fields)


def _numbered(texts: Sequence[str], longest: int | None) -> tuple[list[str], list[int]]:
    """Each text once, and each request's index among them. A path need not be valid Unicode, but a message must."""
    known: dict[str, int] = {}
    numbers = [known.setdefault(text, len(known)) for text in texts]
    return [text[:longest].encode(errors="replace").decode() for text in known], numbers
