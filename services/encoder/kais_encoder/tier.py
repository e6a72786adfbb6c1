"""Holds what an encoder has on every tier: a server, the model in service, and calls to the tier below."""

import asyncio
from collections.abc import Awaitable, Iterable, Mapping
from typing import TypeVar

import grpc
import numpy as np

from kais.networks.model import Model
from kais.runtime.context import Role, ServiceContext
from kais.scheduling.view import View
from kais.security.tls import Tier
from kais.state.model_feed import ModelFeed
from kais.state.reports import view_of
from kais.transport.channels import Channels
from kais.transport.servers import Server
from kais.v1.encoder_pb2 import Vector
from kais.v1.encoder_pb2_grpc import EncoderServiceServicer, add_EncoderServiceServicer_to_server
from kais.v1.monitor_pb2 import GetReportRequest, TargetReport
from kais.v1.monitor_pb2_grpc import MonitorServiceStub

Answer = TypeVar("Answer")
Rpc = grpc.aio.ServicerContext

CALLERS = {"GetMessage": {Tier.EAP}, "EncodeNode": {Tier.EAP}, "EncodeEap": {Tier.CLOUD}, "EncodeCluster": {Tier.CLOUD}}
LONGEST_CALL = 5.0


class Encoder(EncoderServiceServicer):
    """Serves one tier of the GNN. Each tier's subclass adds its own calls."""

    def __init__(self, context: ServiceContext) -> None:
        self.server = Server(context, Role.ENCODER)
        self.server.add(add_EncoderServiceServicer_to_server, self, CALLERS)
        self.context, self.channels = context, Channels(context)
        self._feed = ModelFeed(context, Role.ENCODER)

    async def start(self) -> None:
        await self.server.start()
        await self._feed.start()

    async def stop(self) -> None:
        await self.server.stop()
        await self._feed.stop()
        await self.channels.close()

    async def model(self, version: int, rpc: Rpc) -> Model:
        """Embeddings from two versions of a model do not mix."""
        if (model := self._feed.model) is None or model.version != version:
            await rpc.abort(grpc.StatusCode.FAILED_PRECONDITION, f"it does not run version {version} of the model")
        return model

    async def ask_monitor(self, rpc: Rpc) -> list[TargetReport]:
        address = self.context.own_address(Role.MONITOR)
        monitor = self.channels.stub(MonitorServiceStub, Role.MONITOR, self.context.host, address)
        answer = await required(monitor.GetReport(GetReportRequest(), timeout=share(rpc, 0.5)), rpc)
        return [target for target in answer.report.targets if target.HasField("load")]

    def view(self, reports: Iterable[TargetReport]) -> View:
        return view_of(self.context.cluster, reports, measured=self.context.use_measurements)


def share(rpc: Rpc, part: float) -> float:
    """A deadline for a call of our own that leaves time to go on without its answer."""
    return part * min(rpc.time_remaining() or LONGEST_CALL, LONGEST_CALL)


async def required(call: Awaitable[Answer], rpc: Rpc) -> Answer:
    try:
        return await call
    except grpc.aio.AioRpcError as error:
        await rpc.abort(grpc.StatusCode.UNAVAILABLE, f"it has no report: {error.details()}")


async def answers(calls: Mapping[str, Awaitable[Answer]]) -> dict[str, Answer]:
    """Of those that gave one."""
    results = await asyncio.gather(*calls.values(), return_exceptions=True)
    return {name: result for name, result in zip(calls, results, strict=True) if not isinstance(result, BaseException)}


def vector(values: np.ndarray) -> Vector:
    return Vector(values=values.tolist())


def rows(vectors: Mapping[str, Vector], model: Model) -> dict[str, np.ndarray]:
    """Those that are finite and of the model's width."""
    arrays = {name: np.array(each.values) for name, each in vectors.items()}
    return {name: row for name, row in arrays.items() if len(row) == width(model) and np.isfinite(row).all()}


def matrix(found: Iterable[np.ndarray], model: Model) -> np.ndarray:
    return np.array(list(found)).reshape(-1, width(model))


def width(model: Model) -> int:
    return len(model.params["f1/Dense_0/kernel"])
