import asyncio

import pytest
import uvloop

from tests.rig import TIMEOUT, Rig, cluster


def pytest_asyncio_loop_factories(config, item):
    """The services run on uvloop. It starts a program by forking, which is unsafe once a test has loaded JAX."""
    return (
        {"asyncio": asyncio.new_event_loop} if item.path.stem == "test_commands" else {"uvloop": uvloop.new_event_loop}
    )


@pytest.fixture
async def start(tmp_path, monkeypatch):
    """Starts a rig, by default with one HTTP service named echo on two nodes, and stops it after the test."""
    monkeypatch.setattr("kais.policies.rules.RuleDispatch.warm_up", lambda _: None)  # it would stall every tier at once
    monkeypatch.setattr("kais_dispatcher.arithmetic.Arithmetic.warm_up", lambda *_: None)
    for timeout in "kais_monitor.eap.NODE_TIMEOUT", "kais.state.cluster_state.STALE_SECONDS":
        monkeypatch.setattr(timeout, TIMEOUT)  # or a busy machine would make nodes seem to have gone
    rigs = []

    async def started(described=None, **settings):
        rigs.append(Rig(described or cluster(), tmp_path, **settings))
        return await rigs[-1].start()

    yield started
    for rig in rigs:
        await rig.stop()
