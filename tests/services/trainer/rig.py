"""A trainer and its consumers in this process, over real gRPC on loopback."""

import asyncio
import contextlib
import dataclasses
from pathlib import Path

import numpy as np

from kais.cluster.file import parse_cluster
from kais.networks.file import model_to_bytes
from kais.policies.catalogue import resolve
from kais.runtime.context import Role, ServiceContext
from kais.security.tls import Credentials
from kais.state.experience import ExperienceSender
from kais.state.model_feed import ModelFeed
from kais.traces.trace import Trace
from kais.transport.channels import open_channel
from kais.v1 import trainer_pb2 as pb
from kais.v1.trainer_pb2_grpc import TrainerServiceStub
from kais_trainer.service import Trainer
from tests.services.trainer.models import blank

# The WAN's round trip is longer than the deadline, so a model that likes the cloud is a bad one.
CLUSTER_TEXT = """
name: rig
timing: {slot: 100ms, frame: 1s}
network:
  lan: {latency: 1ms, bandwidth: 1Gbps}
  wan: {latency: 600ms, bandwidth: 100Mbps}
cloud: {cpu: 8}
services:
  - {name: echo, deadline: 1s, resources: {cpu: 100m, memory: 64Mi}, concurrency: 4, synthetic: {run_time: 20ms}}
eaps:
  - name: eap-1
    nodes:
      - {name: node-1, cpu: 2, memory: 64Mi, speed: 1, replicas: [echo]}
      - {name: node-2, cpu: 2, memory: 64Mi, speed: 1, replicas: [echo]}
"""
CLUSTER = parse_cluster(CLUSTER_TEXT)
UNNICED = str(Path(__file__).with_name("unniced"))


def with_nodes(count, cluster=CLUSTER):
    nodes = (dataclasses.replace(cluster.nodes[0], name=f"node-{n + 1}") for n in range(count))
    return dataclasses.replace(cluster, nodes=tuple(nodes))


def steady(requests=1000, deadline=1.0):
    nobody = np.zeros(requests, np.int32)
    return Trace(
        np.arange(requests) / 50, nobody, nobody, np.broadcast_to(deadline, requests).copy(), np.ones(requests)
    )


async def until(condition, seconds=240):
    async with asyncio.timeout(seconds):
        while not (found := await result if asyncio.iscoroutine(result := condition()) else result):
            await asyncio.sleep(0.02)
    return found


class Rig(contextlib.AsyncExitStack):
    def __init__(self, state, policy="kais", cluster=CLUSTER, certs=None):
        super().__init__()
        self.state, self.policy, self.cluster, self.certs = state, policy, cluster, certs
        self.model = blank(policy, cluster) if policy == "kais" else None
        self.directory = {}

    def context(self, host):
        credentials = self.certs and Credentials(self.certs / host)
        return ServiceContext(
            self.cluster, host, resolve(self.policy), self.state, self.directory, credentials, self.model
        )

    async def start_trainer(self, learn_every=0.0):
        """After the first time, on the same port."""
        self.cloud = self.context("cloud")
        self.trainer = await self._started(Trainer(self.cloud, learn_every))
        self.directory[Role.TRAINER, "cloud"] = self.trainer.server.address
        self.stub = await self.stub_as("_operator")

    async def stub_as(self, host):
        channel = open_channel(self.trainer.server.address, self.certs and Credentials(self.certs / host))
        return TrainerServiceStub(await self.enter_async_context(channel))

    async def feed(self, role="dispatcher", host="eap-1", context=None):
        return await self._started(ModelFeed(context or self.context(host), role))

    async def sender(self, host="eap-1"):
        return await self._started(ExperienceSender(self.context(host)))

    async def publish(self, model, **fields):
        data = model if isinstance(model, bytes) else model_to_bytes(model)
        return (await self.stub.PublishModel(pb.PublishModelRequest(model=data, **fields))).version

    async def status(self):
        return await self.stub.GetTraining(pb.GetTrainingRequest())

    async def states(self):
        return {version.version: version.state for version in (await self.status()).versions}

    async def until_status(self, condition):
        async def holds():
            return condition(status := await self.status()) and status

        return await until(holds)

    async def _started(self, service):
        self.push_async_callback(service.stop)
        await service.start()
        return service
