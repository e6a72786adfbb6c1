"""Computes the GNN's third tier."""

from kais.cluster.model import CLOUD_NAME
from kais.networks.encoder import cluster_embedding
from kais.runtime import metrics
from kais.runtime.context import Role
from kais.v1 import encoder_pb2 as pb
from kais.v1.encoder_pb2_grpc import EncoderServiceStub
from kais.v1.executor_pb2 import GetLoadRequest
from kais.v1.executor_pb2_grpc import ExecutorServiceStub
from kais.v1.monitor_pb2 import TargetReport
from kais_encoder.tier import Encoder, Rpc, answers, matrix, rows, share, vector


class CloudEncoder(Encoder):
    """Embeds the whole cluster, from the eAPs' embeddings."""

    async def EncodeCluster(self, request: pb.EncodeClusterRequest, rpc: Rpc) -> pb.EncodeClusterResponse:
        model, stub = await self.model(request.model_version, rpc), self.channels.stub
        question, timeout = pb.EncodeEapRequest(model_version=model.version), share(rpc, 0.8)
        calls = {
            eap: stub(EncoderServiceStub, Role.ENCODER, eap).EncodeEap(question, timeout=timeout)
            for eap in self.context.cluster.eaps
            if (Role.ENCODER, eap) in self.context.directory
        }
        calls[CLOUD_NAME] = stub(ExecutorServiceStub, Role.EXECUTOR).GetLoad(GetLoadRequest(), timeout=timeout)
        eaps = await answers(calls)
        cloud = eaps.pop(CLOUD_NAME, None)
        view = self.view([TargetReport(name=CLOUD_NAME, load=cloud.load)] if cloud else [])

        y = rows({eap: answer.eap for eap, answer in eaps.items()}, model)
        z = cluster_embedding(model, matrix(y.values(), model), model.architecture.cloud_features(view))
        metrics.EMBEDDINGS.labels(CLOUD_NAME).inc()
        return pb.EncodeClusterResponse(
            nodes={name: x for eap in y for name, x in eaps[eap].nodes.items()},
            eaps={eap: vector(row) for eap, row in y.items()},
            cluster=vector(z),
        )
