from contextlib import asynccontextmanager

from kais_orchestrator.backends import process
from tests.services.orchestrator.backends.stages import Stage


@asynccontextmanager
async def stage(folder):
    contexts = []

    def make(context):
        contexts.append(context)
        return process.make(context, {})

    try:
        yield Stage(make)
    finally:
        for context in contexts:
            process.teardown(context, {})
