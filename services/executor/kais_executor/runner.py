"""Takes a request through the node's queue, to a replica, and back."""

import asyncio
import logging
from collections.abc import Sequence
from functools import cache, partial
from time import monotonic

from kais.policies.interfaces import Context
from kais.runtime import metrics
from kais.runtime.context import ServiceContext
from kais.transport.breaker import health_of, succeeded
from kais.v1 import executor_pb2 as pb
from kais.v1.state_pb2 import Load
from kais_executor.grpc_replicas import GrpcReplicas
from kais_executor.http_replicas import HttpReplicas
from kais_executor.node_queue import NodeQueue
from kais_executor.pool import Job

log = logging.getLogger(__name__)


class Runner:
    """Runs requests on this host's replicas. `execute` is `admit`, `run` and `release` in turn."""

    def __init__(self, context: ServiceContext) -> None:
        dequeue = context.policy.make_dequeue(Context(context.cluster, on_failure=metrics.count_fallback))
        self.queue = NodeQueue(context.cluster, context.host, dequeue, monotonic())
        self.draining = False
        self._context, self._grpc = context, GrpcReplicas()
        self._runs = cache(partial(metrics.RUNS.labels, context.host))
        self._run_seconds = cache(partial(metrics.RUN_SECONDS.labels, context.host))
        context.subscribe(lambda cluster: self.queue.use_cluster(cluster, monotonic()))

    async def start(self) -> None:
        self._http = HttpReplicas()

    async def stop(self) -> None:
        await self._http.close()
        await self._grpc.close()

    def set_replicas(self, replicas: Sequence[pb.ReplicaAddress]) -> None:
        self.queue.set_replicas(replicas, monotonic())
        self._grpc.keep_only({replica.address for replica in replicas})

    def load(self) -> Load:
        load = self.queue.load(monotonic())
        load.draining = self.draining
        return load

    async def execute(self, request: pb.ExecuteRequest) -> pb.ExecuteResponse:
        if not isinstance(admitted := self.admit(request), Job):
            return admitted
        try:
            return await self.run(admitted, request)
        finally:
            self.release(admitted)

    def admit(self, request: pb.ExecuteRequest) -> Job | pb.ExecuteResponse:
        """Give a job, which counts in the load until it is released, or else the refusal."""
        now, pool = monotonic(), self.queue.pools.get(request.service)
        if self.draining or pool is None or not pool.ready:
            detail = "it is shutting down" if self.draining else "it has no ready replica"
            return pb.ExecuteResponse(ending=pb.ENDING_REFUSED, detail=detail)
        due, size = now + request.deadline, len(request.payload)
        job = Job(pool.index, now, due, pool.service.cpu, request.expected, pool, request.eap, size)
        return job if self.queue.admit(job) else pb.ExecuteResponse(ending=pb.ENDING_FULL, detail="its queue is full")

    async def run(self, job: Job, request: pb.ExecuteRequest) -> pb.ExecuteResponse:
        admitted_at = job.queued_at
        try:
            async with asyncio.timeout(job.due - monotonic()):
                response = await self._call_replica(job, request)
        except TimeoutError:
            response = pb.ExecuteResponse(ending=pb.ENDING_LATE)
        except Exception:
            log.exception("a request could not be passed on", extra={"request": request.id})
            response = pb.ExecuteResponse(ending=pb.ENDING_LOST, detail="it could not be passed to its replica")
        self._end(job, response)
        if job.started is not None:
            response.started = job.started - admitted_at
        return response

    def release(self, job: Job) -> None:
        if job.ended is None:  # it was cancelled, or never run
            self._end(job, pb.ExecuteResponse())
        self.queue.forget(job)

    async def _call_replica(self, job: Job, request: pb.ExecuteRequest) -> pb.ExecuteResponse:
        self.queue.enqueue(job, monotonic())
        if job.turn:
            await job.turn
        if job.shed:
            return pb.ExecuteResponse(ending=pb.ENDING_FULL, detail="it had too little time left")
        if job.replica is None or not job.replica.address:
            return pb.ExecuteResponse(ending=pb.ENDING_REFUSED, detail="its last replica is gone")
        replicas = self._grpc if job.pool.service.protocol == "grpc" else self._http
        limit = self._context.cluster.max_payload
        return await replicas.call(job.replica.address, request, job.due - monotonic(), limit)

    def _end(self, job: Job, response: pb.ExecuteResponse) -> None:
        """Learn from the run before the next request is chosen."""
        now, queue = monotonic(), self.queue
        if job.replica and job.started is not None:
            response.ran = ran = now - job.started
            if response.ending == pb.ENDING_REFUSED:
                job.replica.breaker.trip(now)
            else:
                job.replica.breaker.note_health(health_of(response, queue.mean_run_time(job.pool)), now)
                self._runs(job.pool.service.name).inc()
                self._run_seconds(job.pool.service.name).inc(ran)
            if (cut_off := response.ending == pb.ENDING_LATE) or succeeded(response):
                queue.note_run(job.pool, ran, cut_off)
        queue.end(job, now)
