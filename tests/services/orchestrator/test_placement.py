import asyncio
from dataclasses import replace

import pytest

from kais.cluster.model import Profile
from kais.runtime.context import Role
from kais_cli.status.terminal import describe
from kais_monitor.eap import EapMonitor
from kais_monitor.node import NodeMonitor
from tests.rig import until
from tests.services.orchestrator.rig import NEVER, READY, placed, real
from tests.services.trainer.models import blank


async def holding(rig, node):
    """A request that runs on the node until its server is released."""
    servers = {name: rig.backend.servers[name] for name in rig.backend.at(node)}
    for server in servers.values():
        server.mode = "hold"
        server.seen.clear()
    await until(lambda: rig.dispatcher.state.view.pools.ready[0, rig.cluster.target_index[node]])
    request = asyncio.create_task(rig.client.submit("echo", b"held"))
    await until(lambda: any(server.seen for server in servers.values()))
    return request, next(name for name, server in servers.items() if server.seen)


async def test_the_starting_placement_is_made_and_the_cloud_gets_every_service(start):
    rig = await start(placed(real(), real("rare"), node_1=["echo", "echo"], node_2=[]))
    assert (rig.states("node-1"), rig.states("node-2")) == ([READY, READY], [])
    assert rig.states("cloud") == [READY, ("rare", "ready")]


async def test_a_busy_replica_is_drained_and_only_then_is_its_memory_used_again(start):
    rig = await start(placed(real(memory=2**30), real("next", memory=2**30), node_1=["echo"], node_2=[]))
    await rig.begin_planning()
    request, busy = await holding(rig, "node-1")
    rig.moves.once = [("node-1", "echo", -1)]
    await until(lambda: rig.states("node-1") == [("echo", "draining")])
    rig.moves.always = [("node-1", "next", 1)]
    await rig.more_plans(3)
    assert rig.states("node-1") == [("echo", "draining")] and not request.done()
    rig.backend.servers[busy].release.set()
    assert (await request).payload == b"held"
    await until(lambda: rig.states("node-1") == [("next", "ready")])


async def test_of_two_replicas_the_idle_one_is_removed(start):
    rig = await start(placed(real(), node_1=["echo", "echo"], node_2=[]))
    await rig.begin_planning()
    request, busy = await holding(rig, "node-1")
    rig.moves.once = [("node-1", "echo", -1)]
    await until(lambda: rig.backend.at("node-1") == [busy])
    rig.backend.servers[busy].release.set()
    assert (await request).target == "node-1"


async def test_no_request_is_lost_while_replicas_come_and_go(start):
    rig = await start(placed(real(), node_1=["echo"], node_2=["echo"]))
    await rig.begin_planning()
    rig.moves.always = [("node-1", "echo", -1), ("node-1", "echo", 1), ("node-2", "echo", -1)]

    async def client():
        while len(rig.backend.starts) < 20:
            assert (await rig.client.submit("echo", b"kept")).payload == b"kept"

    await asyncio.gather(*(client() for _ in range(4)))


async def test_a_lost_replica_is_replaced_without_waiting_for_the_frame(start):
    rig = await start(placed(real(), frame=NEVER, node_1=["echo"], node_2=[]))
    (lost,) = rig.backend.at("node-1")
    rig.backend.listed[lost] = replace(rig.backend.listed[lost], ready=False, error="it exited")
    await until(lambda: lost not in rig.backend.listed and rig.states("node-1") == [READY])


async def test_a_replica_that_never_starts_backs_off_gives_its_memory_back_and_says_why(start):
    rig = await start(placed(real(), real("bad", memory=2**30), node_1=[], node_2=["echo"]))
    await rig.begin_planning()
    rig.backend.broken.add("bad")
    rig.moves.once = [("node-1", "bad", 1)]

    def failure():
        return next(iter(rig.orchestrator.snapshot()["services"][1]["failures"]), {"count": 0})

    await until(lambda: failure()["count"] >= 3 and failure()["retry_in"] > 1 and not rig.host("node-1")["memory_used"])
    assert rig.backend.starts.count(("node-1", "bad")) == failure()["count"]
    assert "bad on node-1 failed" in (shown := describe(rig.orchestrator.snapshot())) and "no such image" in shown
    rig.backend.broken.clear()
    await until(lambda: rig.states("node-1") == [("bad", "ready")])
    rig.moves.always = [("node-1", "bad", -1)]
    await until(lambda: not rig.states("node-1"))
    assert failure()["count"] == 0


async def test_nothing_is_scaled_down_while_a_monitor_is_unresponsive(start, monkeypatch):
    rig = await start(placed(real(), node_1=["echo"], node_2=["echo"]))
    await rig.begin_planning()
    monkeypatch.setattr("kais.state.cluster_state.STALE_SECONDS", 1.0)
    await rig.monitors["eap-2"].stop()
    await until(lambda: not rig.host("node-2")["healthy"])
    rig.moves.always = [("node-1", "echo", -1), ("node-2", "echo", -1)]
    await rig.more_plans(3)
    assert rig.states("node-1") == rig.states("node-2") == [READY]
    await rig.run(EapMonitor(rig.context("eap-2")))
    await until(lambda: rig.states("node-1") == rig.states("node-2") == [])


async def test_an_unresponsive_node_keeps_its_replicas_and_others_substitute_until_it_is_back(start, monkeypatch):
    rig = await start(placed(real(max_replicas=1), node_1=["echo"], node_2=[]))
    await rig.begin_planning()
    monkeypatch.setattr("kais_orchestrator.reconciler.GONE_AFTER", 0.1)
    await rig.monitors["node-1"].stop()
    await until(lambda: rig.states("node-2") == [READY])
    rig.moves.once = [("node-1", "echo", -1)]
    await rig.more_plans()
    await rig.run(NodeMonitor(rig.context("node-1"), rig.executors["node-1"].load))
    await until(lambda: rig.states("node-2") == [])
    assert rig.states("node-1") == [READY]


async def test_what_replaces_a_lost_substitute_also_goes_when_the_node_is_back(start, monkeypatch):
    rig = await start(placed(real(), node_1=["echo"], node_2=[]))
    await rig.begin_planning()
    monkeypatch.setattr("kais_orchestrator.reconciler.GONE_AFTER", 0.1)
    await rig.monitors["node-1"].stop()
    await until(lambda: rig.states("node-2") == [READY])
    (lost,) = rig.backend.at("node-2")
    rig.backend.listed[lost] = replace(rig.backend.listed[lost], ready=False, error="it exited")
    await until(lambda: lost not in rig.backend.listed and rig.states("node-2") == [READY])
    await rig.run(NodeMonitor(rig.context("node-1"), rig.executors["node-1"].load))
    await until(lambda: rig.states("node-2") == [])


async def test_a_new_orchestrator_adopts_the_replicas_and_a_new_executor_hears_of_them(start):
    rig = await start(placed(real(), node_1=["echo"], node_2=[]))
    before = dict(rig.backend.listed)
    await rig.orchestrator.stop()
    await rig.executors["node-1"].stop()
    del rig.directory[Role.EXECUTOR, "node-1"]
    await rig.start_executor("node-1")
    await rig.start_orchestrator()
    await until(lambda: [pool.ready for pool in rig.executors["node-1"].load().pools] == [1])
    assert rig.backend.listed == before


async def test_min_replicas_are_kept_with_no_request_and_no_plan(start):
    rig = await start(placed(real(min_replicas=2), frame=NEVER, node_1=[], node_2=[]))
    await until(lambda: rig.states("node-1") + rig.states("node-2") == [READY, READY])


@pytest.mark.parametrize("orchestrate", ["planner", "kais", "hpa", "concurrency", "gpg"])
async def test_each_policy_brings_a_service_in_demand_from_the_cloud_to_the_edge(start, monkeypatch, orchestrate):
    """With no encoder to ask, and for `gpg` with no model yet."""
    monkeypatch.setattr("kais.policies.hpa.PERIOD", 0.2)
    cluster = placed(real(profile=Profile(run_time=0.01)), frame=0.5, node_1=[], node_2=[])
    rig = await start(cluster, orchestrate=orchestrate, model=blank("kais", cluster) if orchestrate == "kais" else None)
    await until(lambda: rig.dispatcher.state.view.pools.ready.any())
    assert (await rig.client.submit("echo")).target == "cloud"
    async with asyncio.timeout(120):
        while (await rig.client.submit("echo", bytes(100_000))).target == "cloud":
            await asyncio.sleep(0.01)
