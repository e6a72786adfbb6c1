"""Sends a trace to a live cluster, each request at its own time, and keeps the account of the run."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import AsyncExitStack
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import quote

import numpy as np

from kais.client.aio import AsyncClient
from kais.cluster.model import Cluster
from kais.errors import InputError, KaisError
from kais.runs.run import NOWHERE, REPLICA_CHANGE, RESULT, Outcome, ReplicaEvent, Run
from kais.runtime.tasks import Tasks
from kais.traces.sizes import sizes_of
from kais.traces.trace import Trace
from kais.transport.receipt import Receipt
from kais_cli.deploy.endpoints import client_certs, client_credentials
from kais_cli.status.client import Status, StatusClient, nodes

PROGRESS_EVERY = 0.5
STREAM_WITHIN = 300.0  # seconds that a stream may take beyond what the trace or its profile says, as real ones vary
SLOWEST = 0.25  # the speed that a stream is given time for, unless the cluster file has a lower one


@dataclass(frozen=True)
class Sample:
    """Says what to send to a service, in place of the trace's `payload` and `route`. With no payload it gets zeros."""

    payload: bytes | None = None
    path: str = ""


class Replay:
    """Sends one trace, and collects its receipts and the replicas' changes as a run."""

    def __init__(
        self, cluster: Cluster, trace: Trace, samples: Mapping[str, Sample], progress: Callable[[str], object]
    ):
        self._cluster, self._trace, self._progress = cluster, trace, progress
        self._samples = [samples.get(service.name, Sample()) for service in cluster.services]
        self._sizes = sizes_of(cluster, trace)
        given = np.array([math.nan if each.payload is None else len(each.payload) for each in self._samples])
        self._payload_bytes = np.where(
            np.isnan(given[trace.service]), self._sizes.payload, given[trace.service]
        ).astype(np.int64)
        speeds = [cluster.cloud.speed, *(node.speed for node in cluster.nodes)]
        self._slowest = min(SLOWEST, *(speed or 1.0 for speed in speeds))
        self._results = np.zeros(len(trace), RESULT)
        self._first_byte = np.full(len(trace), math.nan)
        self._answer_bytes = np.zeros(len(trace), np.int64)
        self._changes: list[tuple] = []
        self._counts: Counter[str] = Counter()  # outcomes, and bytes by link
        self._began, self._longest_lag = math.inf, 0.0

    async def run(self, endpoints: dict[str, Any]) -> Run:
        async with AsyncExitStack() as exits:
            status_client = await exits.enter_async_context(StatusClient(endpoints))
            status = await status_client.status()
            self._check(status, endpoints)
            keys = client_credentials(client_certs(endpoints))
            listeners = [endpoints["eaps"][eap] for eap in self._cluster.eaps]
            clients = [await exits.enter_async_context(AsyncClient(listener["grpc"], **keys)) for listener in listeners]
            for eap, client in zip(self._cluster.eaps, clients, strict=True):
                if not await client.ready():
                    raise KaisError(f"{eap} does not answer at {endpoints['eaps'][eap]['grpc']}")
            tasks = Tasks()
            exits.push_async_callback(tasks.close)
            self._began = time.monotonic()
            tasks.repeat(lambda: self._follow(status_client), PROGRESS_EVERY)
            tasks.repeat(self._show_progress, PROGRESS_EVERY)
            await self._send_all(clients)
        return self._account(status)

    def _check(self, status: Status, endpoints: dict[str, Any]) -> None:
        cluster = self._cluster
        for what, ours, theirs in (
            ("eAPs", cluster.eaps, endpoints["eaps"]),
            ("nodes", cluster.target_names[1:], [node["name"] for node in nodes(status)]),
            ("services", cluster.service_index, [service["name"] for service in status["services"]]),
        ):
            if differing := sorted(set(ours) ^ set(theirs)):
                raise InputError(f"the cluster file and the live cluster have different {what}, such as {differing[0]}")

    async def _send_all(self, clients: list[AsyncClient]) -> None:
        async with asyncio.TaskGroup() as sending:
            for index, (due, eap) in enumerate(zip(self._trace.time.tolist(), self._trace.eap.tolist(), strict=True)):
                await asyncio.sleep(max(self._began + due - time.monotonic(), 0.0))
                self._longest_lag = max(self._longest_lag, time.monotonic() - self._began - due)
                sending.create_task(self._send(clients[eap], index))

    async def _send(self, client: AsyncClient, index: int) -> None:
        trace, stream = self._trace, float(self._sizes.stream[index])
        service, sample = self._cluster.services[trace.service[index]], self._samples[trace.service[index]]
        if self._payload_bytes[index] > self._cluster.max_payload:  # it would be refused, and may not fit in memory
            self._enter(index, Receipt("failed"))
            return
        receipt = await client.measure(
            service.name,
            bytes(self._payload_bytes[index].item()) if sample.payload is None else sample.payload,
            deadline=float(trace.deadline[index]),
            work=float(trace.work[index]),
            path=sample.path or ("" if trace.route is None else _path(trace.route[index])),
            stream=None if trace.stream is None else stream,
            stream_within=stream / self._slowest + (0.0 if service.synthetic else STREAM_WITHIN),
        )
        self._enter(index, receipt)

    def _enter(self, index: int, receipt: Receipt) -> None:
        """The clock of a request starts at its eAP, so its times are counted from the trace's arrival."""
        arrival = self._trace.time[index]
        times = (
            math.nan if t is None else arrival + t for t in (receipt.dispatched, receipt.started, receipt.finished)
        )
        target = self._cluster.target_index.get(receipt.target or "", NOWHERE)
        self._results[index] = target, Outcome[receipt.outcome.upper()], *times
        if receipt.first_byte is not None and receipt.finished is not None:
            self._first_byte[index] = arrival + receipt.finished - receipt.stream  # at the replica, as `finished` is
        self._answer_bytes[index] = receipt.answer_bytes
        self._counts.update({receipt.outcome: 1, "over": 1, "wan": receipt.wan_bytes, "lan": receipt.lan_bytes})

    async def _follow(self, status_client: StatusClient) -> None:
        targets, services = self._cluster.target_index, self._cluster.service_index
        async for update in status_client.changes():
            for change in update.changes:
                if change.node in targets and change.service in services:
                    at, event = time.monotonic() - change.age - self._began, ReplicaEvent[change.event.upper()]
                    self._changes.append((at, targets[change.node], services[change.service], event, change.pulled))

    async def _show_progress(self) -> None:
        counts, elapsed = self._counts, min(time.monotonic() - self._began, self._trace.seconds)
        moves = sum(change[3] != ReplicaEvent.READY for change in self._changes)
        self._progress(
            f"Replaying: {elapsed:.0f} of {self._trace.seconds:.0f} s, {counts['over']:,} of {len(self._trace):,} "
            f"requests, {counts['on_time'] / max(counts['over'], 1):.0%} on time, {moves} moves"
        )

    def _account(self, at_start: Status) -> Run:
        """A cluster that was already running has moved on from its file's starting placement."""
        held = {
            node["name"]: tuple(replica["service"] for replica in node["replicas"] if replica["state"] != "waiting")
            for node in nodes(at_start)
        }
        placed = tuple(replace(node, replicas=held[node.name]) for node in self._cluster.nodes)
        changes = np.array(self._changes, REPLICA_CHANGE)
        changes["time"] = np.maximum.accumulate(changes["time"].clip(0))  # keep their order
        streamed = self._sizes.stream.any() or np.any(self._first_byte < self._results["finished"])
        return Run(
            replace(self._cluster, nodes=placed),
            self._trace,
            at_start["policy"],
            live=True,
            results=self._results,
            replicas=changes,
            wan_bytes=self._counts["wan"] + round(changes["pulled"].sum()),
            lan_bytes=self._counts["lan"],
            details={"longest_send_lag": round(self._longest_lag, 6)},
            payload_bytes=self._payload_bytes,
            answer_bytes=self._answer_bytes,
            first_byte=self._first_byte if streamed else None,
        )


def _path(route: str) -> str:
    """A route is any text, and a path begins with a slash and is ASCII."""
    return route and "/" + quote(route.removeprefix("/"), safe="/?%:@!$&'()*+,;=")
