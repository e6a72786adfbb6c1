import pytest

from tests.kubernetes.rig import cluster
from tests.services.orchestrator.backends.stages import NODES, context_of


@pytest.fixture
async def rig(tmp_path):
    async with cluster(tmp_path, {node.name: node.eap for node in NODES}) as rig:
        yield rig


@pytest.fixture
def context(tmp_path):
    return context_of("ours", tmp_path)


@pytest.fixture
async def opened(rig, context):
    backends = []

    async def open_one(**options):
        backends.append(backend := rig.backend(context, **options))
        await backend.open()
        return backend

    yield open_one
    for backend in backends:
        await backend.close()
