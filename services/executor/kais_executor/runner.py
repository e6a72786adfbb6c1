"""Takes a request through the node's queue, to a replica, and back."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from time import monotonic

from kais.policies.interfaces import Context
from kais.runtime import metrics
from kais.runtime.budget import FIRST_WINDOW, Budgets, Lease
from kais.runtime.context import ServiceContext
from kais.runtime.deadline import Deadline
from kais.transport.breaker import health_of, is_success
from kais.transport.events import End, RequestHead, lost
from kais.v1 import executor_pb2 as pb
from kais.v1.state_pb2 import Load
from kais_executor.grpc_replicas import GrpcReplicas
from kais_executor.http_replicas import HttpReplicas
from kais_executor.node_queue import NodeQueue
from kais_executor.pool import Job, Pool
from kais_executor.relay import Caller, Relay

log = logging.getLogger(__name__)


class Runner:
    """Runs requests on this host's replicas. `execute` is `admit`, `run` and `release` in turn."""

    def __init__(self, context: ServiceContext, on_vacancy: Callable[[Pool], None]) -> None:
        dequeue = context.policy.make_dequeue(Context(context.cluster, on_failure=metrics.count_fallback))
        self.queue = NodeQueue(context.cluster, context.host, dequeue, monotonic(), on_vacancy)
        self.budgets = Budgets(context)
        self.draining_since: float | None = None
        self._host, self._grpc, self._http = context.host, GrpcReplicas(), HttpReplicas()
        self._loop = asyncio.get_running_loop()
        context.subscribe(lambda cluster: self.queue.use_cluster(cluster, monotonic()))

    def set_replicas(self, replicas: Sequence[pb.ReplicaAddress]) -> None:
        self.queue.set_replicas(replicas, monotonic())
        for protocol in self._grpc, self._http:
            protocol.keep_only({replica.address for replica in replicas})

    def load(self) -> Load:
        load = self.queue.load(monotonic())
        load.draining = self.draining_since is not None
        return load

    async def sweep(self) -> None:
        """Close idle connections, watch deadlines, and end the streams that have outlasted their service's `drain`."""
        self._http.close_idle()
        now = monotonic()
        for pool in self.queue.pools.values():
            for job in pool.jobs:
                if job.timer:
                    job.timer.watch(now)
                if job.streaming and job.replica and job.timer:
                    since = min(self.draining_since or now, job.replica.draining_since or now)
                    if now - since > pool.service.drain:
                        job.timer.move(now)

    async def execute(self, eap: str, request: RequestHead, caller: Caller) -> None:
        if not isinstance(admitted := self.admit(eap, request), Job):
            caller.send(admitted)
            return
        try:
            await self.run(admitted, request, caller)
        finally:
            self.release(admitted)

    def admit(self, eap: str, request: RequestHead) -> Job | End:
        """Give a job, which counts in the load until it is released, or else the refusal."""
        now, pool = monotonic(), self.queue.pools.get(request.service)
        if self.draining_since or pool is None or not pool.ready:
            return End(pb.ENDING_REFUSED, "it is shutting down" if self.draining_since else "it has no ready replica")
        due, room = now + request.deadline, Lease(self.budgets.requests, request.service)
        job = Job(pool.index, now, due, pool.service.cpu, request.expected, pool, eap, now, request.expected_hold, room)
        if room.take(len(request.headers) + request.size + FIRST_WINDOW) and self.queue.admit(job):
            return job
        room.close()
        return End(pb.ENDING_FULL, "its queue is full")

    async def run(self, job: Job, request: RequestHead, caller: Caller) -> None:
        assert job.room
        with Lease(self.budgets.answers, request.service) as answer_room:
            relay = Relay(job, request, caller, job.room, answer_room)
            try:
                with Deadline(self._loop, job.due) as job.timer:
                    end = await self._call_replica(job, relay, job.timer)
            except TimeoutError:
                end = End(pb.ENDING_DRAINED if job.streaming else pb.ENDING_LATE)
            except Exception:
                log.exception("a request could not be passed on", extra={"request": request.id})
                end = lost("it could not be passed to its replica")
            now = monotonic()
            if not (end.complete or job.streaming):
                caller.discard_unsent()
            caller.send(End(end.ending, end.detail, end.trailers, end.status, relay.timing(now)))
            caller.hurry()
            self._end(job, end.ending, relay.status, now)
            if log.isEnabledFor(logging.DEBUG):
                self._log(request, end, job, now)
            if caller.unsent > FIRST_WINDOW:
                await caller.drain()

    def release(self, job: Job) -> None:
        if job.ended is None:  # it was cancelled, or never run
            self._end(job, pb.ENDING_UNSPECIFIED, 0, monotonic())
        if job.room:
            job.room.close()
        self.queue.forget(job)

    async def _call_replica(self, job: Job, relay: Relay, timer: Deadline) -> End:
        await relay.read_payload()
        self.queue.enqueue(job, monotonic())
        if job.turn:
            await job.turn
        if job.shed:
            return End(pb.ENDING_FULL, "it had too little time left")
        if job.replica is None or not job.replica.address:
            return End(pb.ENDING_REFUSED, "its last replica is gone")
        return await relay.run(
            self._grpc if job.pool.service.protocol == "grpc" else self._http, job.replica.address, timer
        )

    def _end(self, job: Job, ending: int, status: int, now: float) -> None:
        """Learn from the run before the next request is chosen."""
        queue = self.queue
        if job.replica and job.started is not None:
            ran = (job.streaming or now) - job.started
            if ending == pb.ENDING_REFUSED:
                job.replica.breaker.trip(now)
            else:
                job.replica.breaker.note_health(health_of(ending, status, ran, queue.mean_run_time(job.pool)), now)
                labels = self._host, job.pool.service.name
                metrics.RUNS.counts[labels] += 1
                metrics.RUN_SECONDS.counts[labels] += now - job.started
            answered = job.streaming or ending == pb.ENDING_COMPLETE
            if (cut_off := ending == pb.ENDING_LATE) or (answered and is_success(status)):
                queue.note_run(job.pool, ran, cut_off)
        queue.end(job, now)

    def _log(self, request: RequestHead, end: End, job: Job, now: float) -> None:
        about = {"host": self._host, "request": request.id, "service": request.service}
        ending, ran = pb.Ending.Name(end.ending).removeprefix("ENDING_").lower(), now - (job.started or now)  # type: ignore[arg-type]
        word = "answered" if end.complete else ending
        log.debug("%s after %.3f s, of which it ran %.3f s", word, now - job.received, ran, extra=about)
