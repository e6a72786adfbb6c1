"""Makes a cluster whose replicas log what they run, and sends it steady traffic that the client logs too."""

import asyncio
import json
import random
import sys
import threading
import time
from contextlib import AsyncExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import aiohttp

from kais.client.aio import AsyncClient, RequestError
from kais.transport.receipt import CAUSE, DEADLINE, EXPLAIN, RECEIPT, Receipt
from tests.live import LiveCluster

ONCE, IDEMPOTENT = "once", "again"  # the services
RUN_TIME = 0.1
LONGEST_STREAM = 60.0  # seconds after which one that has neither ended nor broken has hung


def witnessed_cluster(log: Path) -> str:
    command = [sys.executable, "-S", str(Path(__file__).with_name("witness.py")), "{port}", str(log), str(RUN_TIME)]
    common = f"protocol: http, command: {json.dumps(command)}, concurrency: 4, resources: {{cpu: 250m, memory: 1Gi}}"
    node = f"cpu: 1, memory: 2Gi, speed: 1, replicas: [{ONCE}, {IDEMPOTENT}]"
    return f"""\
name: witnessed
timing: {{slot: 250ms, frame: 5s}}
network:
  lan: {{latency: 2ms, bandwidth: 1Gbps}}
  wan: {{latency: 20ms, bandwidth: 100Mbps}}
cloud: {{cpu: 2, speed: 1}}
services:
  - {{name: {ONCE}, {common}}}
  - {{name: {IDEMPOTENT}, idempotent: true, {common}}}
eaps:
  - {{name: eap-1, nodes: [{{name: node-1, {node}}}, {{name: node-2, {node}}}]}}
  - {{name: eap-2, nodes: [{{name: node-3, {node}}}]}}
"""


@dataclass
class Call:
    """Records one call as its client saw it.

    Its payload is its id. `ending` is `result`, the cause that the dispatcher gave, or else gRPC's code. A
    stream is `answered` at its first byte, and its `ending` may be `broken`.
    """

    id: str
    service: str
    eap: str
    sent: float
    deadline: float
    answered: float | None = None
    ending: str = ""
    payload: bytes = b""
    receipt: Receipt | None = None  # only a dispatcher's answer has one
    streams: bool = False
    ended: float | None = None  # of a stream that began


class Traffic:
    """Sends Poisson arrivals for as long as the block lasts. Each call goes to one eAP, and is not repeated.

    The client waits `slack` beyond the deadline, so that its own timer does not hide a dispatcher that is late. The
    share `streams` of the calls ask for a stream, over HTTP.
    """

    def __init__(
        self, live: LiveCluster, rate: float, deadline: float, slack: float, seed: int = 0, streams: float = 0.0
    ) -> None:
        self._streams, self._urls = streams, {eap: f"http://{live.http(eap)}" for eap in live.endpoints["eaps"]}
        self.calls: list[Call] = []
        self._listeners = {eap: live.grpc(eap) for eap in live.endpoints["eaps"]}
        self._rate, self._deadline, self._slack, self._random = rate, deadline, slack, random.Random(seed)
        self._over, self._thread = threading.Event(), threading.Thread(target=lambda: asyncio.run(self._send_all()))

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._over.set()
        self._thread.join()

    def between(self, start: float, end: float) -> list[Call]:
        return [call for call in self.calls if start <= call.sent < end]

    async def _send_all(self) -> None:
        async with AsyncExitStack() as stack:
            clients = {
                eap: await stack.enter_async_context(AsyncClient(listener)) for eap, listener in self._listeners.items()
            }
            await asyncio.gather(*(client.ready() for client in clients.values()))
            http = await stack.enter_async_context(aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)))
            sending, due = await stack.enter_async_context(asyncio.TaskGroup()), time.monotonic()
            while not self._over.is_set():
                await asyncio.sleep((due := due + self._random.expovariate(self._rate)) - time.monotonic())
                service, eap = self._random.choice((ONCE, IDEMPOTENT)), self._random.choice(list(clients))
                self.calls.append(call := Call(f"{service}-{len(self.calls)}", service, eap, due, self._deadline))
                call.streams = self._random.random() < self._streams
                sending.create_task(self._stream(http, call) if call.streams else self._send(clients[eap], call))

    async def _send(self, client: AsyncClient, call: Call) -> None:
        call.sent, asks, timeout = time.monotonic(), {DEADLINE: f"{call.deadline}s"}, call.deadline + self._slack
        try:
            answer = await client.submit(call.service, call.id.encode(), deadline=timeout, metadata=asks, explain=True)
            call.ending, call.payload, call.receipt = "result", answer.payload, answer.receipt
        except RequestError as error:
            call.ending, call.receipt = error.cause or error.code.name, error.receipt
        call.answered = time.monotonic()

    async def _stream(self, http: aiohttp.ClientSession, call: Call) -> None:
        call.sent, asks = time.monotonic(), {DEADLINE: f"{call.deadline}s", RECEIPT: EXPLAIN}
        url = f"{self._urls[call.eap]}/{call.service}/stream"
        try:
            async with (
                asyncio.timeout(call.deadline + self._slack) as timer,
                http.post(url, data=call.id, headers=asks) as answer,
            ):
                call.answered, call.receipt = time.monotonic(), Receipt.from_json(answer.headers[RECEIPT])
                timer.reschedule(asyncio.get_running_loop().time() + LONGEST_STREAM)
                call.payload, call.ending = await answer.read(), answer.headers.get(CAUSE, "result")
        except TimeoutError:
            call.ending = "hung" if call.receipt else "DEADLINE_EXCEEDED"
        except aiohttp.ClientError:
            call.ending = "broken" if call.receipt else "UNAVAILABLE"
        call.answered, call.ended = call.answered or time.monotonic(), time.monotonic()


def served(calls: list[Call]) -> float:
    return sum(call.ending == "result" for call in calls) / max(len(calls), 1)
