import asyncio

from kais.policies.interfaces import Context, Dispatch
from kais.policies.rules import EarliestFinish
from kais.scheduling.estimates import note_run
from kais.scheduling.view import HOLD, Request, new_view
from kais_dispatcher.arithmetic import Arithmetic
from kais_dispatcher.shedding import OVERLOADED, LoadShedder
from tests.rig import cluster, service, until


async def test_a_flood_fills_only_its_share_of_a_nodes_queue(start, monkeypatch):
    monkeypatch.setattr("kais_executor.node_queue.MOST_WAITING", 8)
    rig = await start(cluster(service("flooded"), service("quiet")), policy="native")
    flooded, _ = await rig.replica("node-1", "flooded", mode="hold"), await rig.replica("node-1", "quiet")
    calls = [asyncio.create_task(rig.client.measure("flooded", deadline=25)) for _ in range(20)]
    await until(lambda: sum(call.done() for call in calls) == 15)
    assert (await rig.client.measure("quiet", deadline=20)).outcome == "on_time"
    flooded.release.set()
    assert sorted(receipt.cause for receipt in await asyncio.gather(*calls)) == [""] * 5 + ["queue_full"] * 15


async def test_a_dispatcher_bounds_the_bytes_that_it_holds(start, monkeypatch):
    monkeypatch.setattr("kais.runtime.budget.LEAST_BYTES", 0)
    rig = await start(cluster(max_payload=1_000_000), policy="native")
    replica = await rig.replica("node-1", mode="hold")
    calls = [asyncio.create_task(rig.client.measure("echo", bytes(900_000), deadline=25)) for _ in range(5)]
    await until(lambda: sum(call.done() for call in calls) == 3)
    assert [call.result().target for call in calls if call.done()] == [None] * 3
    replica.release.set()
    await asyncio.gather(*calls)
    assert (await rig.client.measure("echo", bytes(900_000), deadline=20)).outcome == "on_time"


def test_long_queues_are_refused_only_while_they_last_and_only_to_the_service_that_has_them():
    described = cluster(service("flooded"), service("quiet"), nodes=("node-1",))
    view, shedder, dispatch = new_view(described), LoadShedder(Arithmetic()), EarliestFinish(Context(described))
    view.targets.available[1], view.pools.ready[:, 1] = True, 1
    for index in 0, 1:
        note_run(view, index, 1, 0.1, cut_off=False)

    def choices(name, queued, count):
        index = described.service_index[name]
        view.pools.load[index, 1], view.pools.work[index, 1] = queued, 0.1 * queued
        return [shedder.choose(dispatch, view, name, Request(0, index, 1.0, 0.0), 0.0) for _ in range(count)]

    flood = choices("flooded", queued=8, count=100)
    assert set(flood[:20]) == {1} and set(flood[-20:]) == {OVERLOADED}
    assert choices("quiet", queued=8, count=1) == [1]
    assert set(choices("flooded", queued=2, count=50)) == {1}
    assert choices("flooded", queued=8, count=1) == [1]


def test_a_request_that_the_policy_holds_is_held_even_in_an_overload():
    class Holding(Dispatch):
        def choose(self, view, request, now):
            return HOLD

    shedder = LoadShedder(Arithmetic())
    shedder.overloaded.add("echo")
    assert shedder.choose(Holding(Context(cluster())), new_view(cluster()), "echo", Request(0, 0, 1.0, 0.0), 0) == HOLD
    assert shedder.overloaded == {"echo"}
