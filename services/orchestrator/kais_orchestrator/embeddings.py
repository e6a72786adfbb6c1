"""Asks the encoders for the GNN's embeddings."""

import time
from collections.abc import Mapping
from typing import NamedTuple

import grpc
import numpy as np

from kais.cluster.model import CLOUD_NAME
from kais.networks.encoder import Embeddings
from kais.networks.model import Model
from kais.runtime.context import Role, ServiceContext
from kais.transport.channels import Channels
from kais.v1.encoder_pb2 import EncodeClusterRequest, Vector
from kais.v1.encoder_pb2_grpc import EncoderServiceStub

LONGEST_WAIT = 3.0  # and at most a quarter of a frame


class Round(NamedTuple):
    """Says when the encoders were last asked, and how many answered."""

    at: float
    nodes: int
    eaps: int


class Encoders:
    """Calls the cloud's encoder, which calls the others."""

    def __init__(self, context: ServiceContext) -> None:
        self.last: Round | None = None
        self._context, self._channels = context, Channels(context)

    async def close(self) -> None:
        await self._channels.close()

    async def ask(self, model: Model) -> Embeddings | None:
        """None where the cloud's encoder does not answer."""
        if (Role.ENCODER, CLOUD_NAME) not in self._context.directory:
            return None
        encoder = self._channels.stub(EncoderServiceStub, Role.ENCODER)
        timeout = min(self._context.cluster.timing.frame / 4, LONGEST_WAIT)
        try:
            answer = await encoder.EncodeCluster(EncodeClusterRequest(model_version=model.version), timeout=timeout)
        except grpc.aio.AioRpcError:
            return None
        self.last = Round(time.monotonic(), len(answer.nodes), len(answer.eaps))
        cluster = self._context.cluster
        z = np.array(answer.cluster.values)
        return Embeddings(_rows(answer.nodes, cluster.target_index, z), _rows(answer.eaps, cluster.eap_index, z), z)


def _rows(vectors: Mapping[str, Vector], index: dict[str, int], like: np.ndarray) -> np.ndarray:
    rows = np.zeros((len(index), len(like)))
    for name, vector in vectors.items():
        if name in index and len(vector.values) == len(like):
            rows[index[name]] = vector.values
    return rows
