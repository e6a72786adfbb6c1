import time
from dataclasses import replace

import pytest

from kais.cluster.model import Link, Network, Profile, Service
from kais_cli.emulation.backend import EmulatedBackend
from tests.rig import until
from tests.services.orchestrator.rig import OrchestratedRig, placed

ECHO = Service("echo", 0.5, 2**20, Profile(0.01, image_size=50_000, start_time=0.3))
SLOW = replace(ECHO, name="slow", profile=Profile(0.01, image_size=50_000, start_time=3600))
PULL_SECONDS = 0.6  # an image, and the WAN's latency


class EmulatedRig(OrchestratedRig):
    async def start_orchestrator(self):
        self.backend = EmulatedBackend(self.context("cloud"), self.backend)
        await super().start_orchestrator()


@pytest.fixture
async def rig(tmp_path, monkeypatch):
    for timeout in ("kais_monitor.eap.NODE_TIMEOUT", "kais.state.cluster_state.STALE_SECONDS"):
        monkeypatch.setattr(timeout, 60.0)  # or on a busy machine, a node would seem gone and a move be refused
    cluster = replace(placed(ECHO, SLOW, node_1=["echo", "slow"], node_2=[]), network=Network(wan=Link(0.1, 100_000)))
    rig = EmulatedRig(cluster, tmp_path, emulate=True)
    yield await rig.start()
    await rig.stop()


async def test_the_starting_placement_and_the_cloud_wait_for_nothing(rig):
    assert rig.states("node-1") == rig.states("cloud") == [("echo", "ready"), ("slow", "ready")]
    assert rig.orchestrator.snapshot()["wan_bytes"] == 0


async def test_replicas_on_a_node_share_one_pull_and_then_wait_their_start_time(rig):
    await rig.begin_planning()
    began, rig.moves.once = time.monotonic(), [("node-2", "echo", 1)] * 2
    await until(lambda: ("echo", "ready") in rig.states("node-2"))
    assert time.monotonic() - began >= PULL_SECONDS + ECHO.profile.start_time
    await until(lambda: rig.states("node-2") == [("echo", "ready")] * 2)
    assert rig.orchestrator.snapshot()["wan_bytes"] == ECHO.profile.image_size


async def test_a_replica_that_is_held_back_takes_no_request_and_can_be_removed(rig):
    await rig.begin_planning()
    rig.moves.once = [("node-2", "slow", 1)]
    await until(lambda: any(replica["address"] for replica in rig.host("node-2")["replicas"]))
    await rig.more_plans()
    assert rig.states("node-2") == [("slow", "starting")]
    assert [(pool.ready, pool.starting) for pool in rig.executors["node-2"].load().pools] == [(0, 1)]
    rig.orchestrator._file.cluster = replace(rig.cluster, services=(ECHO,))
    await until(lambda: rig.states("node-2") == [])
