"""Computes the GNN's second tier."""

import numpy as np

from kais.networks.encoder import eap_embedding, others_messages
from kais.runtime import metrics
from kais.runtime.context import Role
from kais.v1 import encoder_pb2 as pb
from kais.v1.encoder_pb2_grpc import EncoderServiceStub
from kais_encoder.tier import Encoder, Rpc, answers, matrix, rows, share, vector


class EapEncoder(Encoder):
    """Passes the messages of an eAP's nodes among them, and sums up their embeddings."""

    async def EncodeEap(self, request: pb.EncodeEapRequest, rpc: Rpc) -> pb.EncodeEapResponse:
        version = request.model_version
        model, reports = await self.model(version, rpc), await self.ask_monitor(rpc)
        view, index = self.view(reports), self.context.cluster.target_index
        nodes = {
            report.name: self.channels.stub(EncoderServiceStub, Role.ENCODER, report.name, report.encoder)
            for report in reports
            if report.encoder and report.name in index and view.targets.available[index[report.name]]
        }

        question, timeout = pb.GetMessageRequest(model_version=version), share(rpc, 0.5)
        first = await answers({name: node.GetMessage(question, timeout=timeout) for name, node in nodes.items()})
        messages = rows({name: answer.message for name, answer in first.items()}, model)

        others, timeout = others_messages(model, matrix(messages.values(), model)), share(rpc, 0.7)
        questions = (pb.EncodeNodeRequest(model_version=version, others=vector(row)) for row in others)
        calls = {name: nodes[name].EncodeNode(next(questions), timeout=timeout) for name in messages}
        x = rows({name: answer.node for name, answer in (await answers(calls)).items()}, model)

        features = model.architecture.eap_features(view, np.array([index[name] for name in x], int))
        y = eap_embedding(model, matrix(x.values(), model), features)
        metrics.EMBEDDINGS.labels(self.context.host).inc()
        return pb.EncodeEapResponse(nodes={name: vector(row) for name, row in x.items()}, eap=vector(y))
