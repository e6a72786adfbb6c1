"""Computes the GNN's first tier."""

import grpc
import numpy as np

from kais.networks.encoder import node_embedding, node_message
from kais.networks.model import Model
from kais.runtime import metrics
from kais.v1 import encoder_pb2 as pb
from kais_encoder.tier import Encoder, Rpc, rows, vector


class NodeEncoder(Encoder):
    """Embeds one node, from its own features and its neighbours' messages."""

    _round: tuple[Model, np.ndarray] | None = None  # a round's two steps use the same features

    async def GetMessage(self, request: pb.GetMessageRequest, rpc: Rpc) -> pb.GetMessageResponse:
        model = await self.model(request.model_version, rpc)
        view = self.view(await self.ask_monitor(rpc))
        node = self.context.cluster.target_index[self.context.host]
        if not view.targets.available[node]:
            await rpc.abort(grpc.StatusCode.UNAVAILABLE, "its executor does not answer")
        features = model.architecture.node_features(view, np.array([node]))[0]
        self._round = model, features
        return pb.GetMessageResponse(message=vector(node_message(model, features)))

    async def EncodeNode(self, request: pb.EncodeNodeRequest, rpc: Rpc) -> pb.EncodeNodeResponse:
        if self._round is None or self._round[0].version != request.model_version:
            await rpc.abort(grpc.StatusCode.FAILED_PRECONDITION, "GetMessage comes first")
        model, features = self._round
        if not (given := rows({"others": request.others}, model)):
            await rpc.abort(grpc.StatusCode.INVALID_ARGUMENT, "the message does not fit the model")
        metrics.EMBEDDINGS.labels(self.context.host).inc()
        return pb.EncodeNodeResponse(node=vector(node_embedding(model, features, given["others"])))
