from contextlib import asynccontextmanager

from kais_orchestrator.backends import docker
from kais_orchestrator.backends.docker_engine import REPLICA
from tests.containers import base_image, replicas_of
from tests.services.orchestrator.backends.stages import Stage


@asynccontextmanager
async def stage(folder):
    options, contexts = {"image": base_image()}, {}

    def make(context):
        contexts[context.state.resolve()] = context
        return docker.make(context, options)

    def kill(replica):
        (container,) = (each for owner in contexts for each in replicas_of(owner) if each.labels[REPLICA] == replica.id)
        container.kill()

    try:
        yield Stage(make, kill)
    finally:
        for context in contexts.values():
            docker.teardown(context, options)
