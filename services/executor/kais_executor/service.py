"""The executor: it takes a request over its link, through the queue, to a replica, and back."""

import asyncio
import logging
from functools import cache, partial
from time import monotonic

import grpc

from kais.cluster.model import CLOUD_NAME, Cluster
from kais.policies.interfaces import Context
from kais.rpc import metrics
from kais.rpc.breaker import health_of, succeeded
from kais.rpc.reports import as_seen_by
from kais.rpc.servers import EVERYONE, Server
from kais.rpc.site import Role, Site
from kais.rpc.tls import Tier
from kais.v1 import executor_pb2 as pb
from kais.v1.executor_pb2_grpc import ExecutorServiceServicer, add_ExecutorServiceServicer_to_server
from kais.v1.state_pb2 import Load
from kais_executor.grpc_replicas import GrpcReplicas
from kais_executor.http_replicas import HttpReplicas
from kais_executor.links import ImposedLink
from kais_executor.pool import Job
from kais_executor.station import Station

log = logging.getLogger(__name__)

DRAIN_SECONDS = 25.0  # within the 30 that Kubernetes gives a Pod
CALLERS = {
    "Execute": {Tier.EAP},
    "GetLoad": EVERYONE,
    "SetReplicas": {Tier.CLOUD},
    "DrainReplica": {Tier.CLOUD},
    "PullImage": {Tier.CLOUD},
}


class Executor(ExecutorServiceServicer):
    def __init__(self, site: Site) -> None:
        self.site = site
        context = Context(site.cluster, on_failure=metrics.count_fallback)
        self._station = Station(site.cluster, site.host, site.policy.make_dequeue(context), monotonic())
        self._link: ImposedLink | None = None
        self._draining = False
        self._grpc = GrpcReplicas()
        self._runs = cache(partial(metrics.RUNS.labels, site.host))
        self._run_seconds = cache(partial(metrics.RUN_SECONDS.labels, site.host))
        self.server = Server(site, Role.EXECUTOR)
        self.server.add(add_ExecutorServiceServicer_to_server, self, CALLERS)
        self._use_cluster(site.cluster)
        site.subscribe(self._use_cluster)

    async def start(self) -> None:
        await self.server.start()
        self._http = HttpReplicas()
        metrics.QUEUED.follow(self, lambda: {(self.site.host,): len(self._station.queue)})
        metrics.RUNNING.follow(self, lambda: {(self.site.host,): self._station.running})

    async def stop(self) -> None:
        """Finish what is here. Until then it refuses new requests itself, so that they are known not to have run."""
        if self._draining or not self.server.address:
            return
        self._draining, give_up = True, monotonic() + DRAIN_SECONDS
        await self.server.set_serving(False)
        while any(pool.jobs for pool in self._station.pools.values()) and monotonic() < give_up:
            await asyncio.sleep(0.02)
        await self.server.stop(grace=1.0)
        await self._http.close()
        await self._grpc.close()
        metrics.forget(self)

    def load(self) -> Load:
        now = monotonic()
        load = self._station.load(now)
        load.draining = self._draining
        if self._link and self._link.shared:
            load.link_backlog = self._link.backlog(now)
        return load

    async def Execute(self, _: object, context: grpc.aio.ServicerContext) -> None:
        while isinstance(request := await context.read(), pb.ExecuteRequest):
            await context.write(await self._execute(request))
            del request  # or an idle call would hold on to its last payload

    async def GetLoad(self, request: pb.GetLoadRequest, _: object) -> pb.GetLoadResponse:
        return pb.GetLoadResponse(load=as_seen_by(request.eap, self.load()) if request.eap else self.load())

    async def SetReplicas(self, request: pb.SetReplicasRequest, _: object) -> pb.SetReplicasResponse:
        self._station.set_replicas(request.replicas, monotonic())
        self._grpc.keep_only({replica.address for replica in request.replicas})
        return pb.SetReplicasResponse(draining=[replica.id for replica in self._station.replicas() if replica.draining])

    async def DrainReplica(self, request: pb.DrainReplicaRequest, _: object) -> pb.DrainReplicaResponse:
        replica = self._station.drain(request.service, request.id)
        if replica and not request.no_wait:
            await replica.drained.wait()
        return pb.DrainReplicaResponse(id=replica.id if replica else request.id)

    async def PullImage(self, request: pb.PullImageRequest, _: object) -> pb.PullImageResponse:
        if self._link:
            await asyncio.sleep(self._link.carry(request.size, monotonic()))
        return pb.PullImageResponse()

    async def _execute(self, request: pb.ExecuteRequest) -> pb.ExecuteResponse:
        received, pool = monotonic(), self._station.pools.get(request.service)
        if self._draining or pool is None or not pool.ready:
            detail = "it is shutting down" if self._draining else "it has no ready replica"
            return pb.ExecuteResponse(ending=pb.ENDING_REFUSED, detail=detail, dropped=bool(self._link))
        due, size = received + request.deadline, len(request.payload)
        job = Job(pool.index, received, due, pool.service.cpu, request.expected, pool, request.eap, size)
        if not self._station.admit(job):
            return pb.ExecuteResponse(ending=pb.ENDING_FULL, detail="its queue is full", dropped=bool(self._link))
        try:
            response = await self._serve(job, request)
            if job.started is not None:
                response.started = job.started - received
                await self._send_back(job, response)
        finally:
            self._station.forget(job)
        response.held = monotonic() - received
        if log.isEnabledFor(logging.DEBUG):
            about = {"host": self.site.host, "request": request.id, "service": request.service}
            ending = pb.Ending.Name(response.ending).removeprefix("ENDING_").lower()
            log.debug("%s after %.3f s, of which it ran %.3f s", ending, response.held, response.ran, extra=about)
        return response

    async def _serve(self, job: Job, request: pb.ExecuteRequest) -> pb.ExecuteResponse:
        link, response = self._link, None
        dropped = link is not None and link.drops(job.queued_at, job.due)
        try:
            async with asyncio.timeout(request.deadline):
                if link:
                    await asyncio.sleep(request.deadline if dropped else link.carry(job.size, job.queued_at))
                if not dropped:
                    response = await self._run(job, request)
        except TimeoutError:
            pass
        except asyncio.CancelledError:
            self._end(job, pb.ExecuteResponse())
            raise
        except Exception:
            log.exception("a request could not be passed on", extra={"request": request.id})
            response = pb.ExecuteResponse(ending=pb.ENDING_LOST, detail="it could not be passed to its replica")
        response = response or pb.ExecuteResponse(ending=pb.ENDING_LATE, dropped=dropped)
        self._end(job, response)
        return response

    async def _run(self, job: Job, request: pb.ExecuteRequest) -> pb.ExecuteResponse:
        self._station.enqueue(job, monotonic())
        if job.turn:
            await job.turn
        if job.shed:
            return pb.ExecuteResponse(ending=pb.ENDING_FULL, detail="it had too little time left")
        if job.replica is None or not job.replica.address:
            return pb.ExecuteResponse(ending=pb.ENDING_REFUSED, detail="its last replica is gone")
        replicas = self._grpc if job.pool.service.protocol == "grpc" else self._http
        return await replicas.call(job.replica.address, request, job.due - monotonic(), self.site.cluster.max_payload)

    def _end(self, job: Job, response: pb.ExecuteResponse) -> None:
        """Learn from the run before the next request is chosen."""
        now, station = monotonic(), self._station
        if job.replica and job.started is not None:
            response.ran = ran = now - job.started
            if response.ending == pb.ENDING_REFUSED:
                job.replica.breaker.trip(now)
            else:
                job.replica.breaker.note_health(health_of(response, station.experience(job.pool)), now)
                self._runs(job.pool.service.name).inc()
                self._run_seconds(job.pool.service.name).inc(ran)
            if (cut_off := response.ending == pb.ENDING_LATE) or succeeded(response):
                station.note_run(job.pool, ran, cut_off)
        station.end(job, now)

    async def _send_back(self, job: Job, response: pb.ExecuteResponse) -> None:
        if self._link and response.ending == pb.ENDING_ANSWERED:
            size = 0 if job.pool.service.synthetic else len(response.payload)
            await asyncio.sleep(self._link.carry(size, monotonic()))

    def _use_cluster(self, cluster: Cluster) -> None:
        self._station.use_cluster(cluster, monotonic())
        if not (self.site.impose_links and cluster.network):
            self._link = None
            return
        in_cloud = self.site.host == CLOUD_NAME
        link = cluster.network.wan if in_cloud else cluster.network.lan
        if self._link is None or self._link.link != link:
            self._link = ImposedLink(link, shared=in_cloud)
