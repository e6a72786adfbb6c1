import pytest
from hypothesis import given
from hypothesis import strategies as st

from kais.scheduling.dequeue import Dequeue
from kais.v1.executor_pb2 import ReplicaAddress
from kais_executor.node_queue import LONG_QUEUE, NodeQueue
from kais_executor.pool import Job
from tests.rig import cluster, service

CLUSTER = cluster(service("wide", cpu=1.5), service("narrow", cpu=0.5, concurrency=2), cpu=2.0)


def queue_with(names, strategy=Dequeue.FIFO):
    node_queue = NodeQueue(CLUSTER, "node-1", strategy, 0.0)
    node_queue.set_replicas(
        [ReplicaAddress(id=str(n), service=name, address="a:1") for n, name in enumerate(names)], 0.0
    )
    return node_queue


def send(node_queue, name, now=0.0, due=100.0):
    pool = node_queue.pools[name]
    job = Job(pool.index, now, due, pool.service.cpu, 1.0, pool, "eap-1", now, 1.0)
    assert node_queue.admit(job)
    node_queue.enqueue(job, now)
    return job


def finish(node_queue, job, now):
    node_queue.end(job, now)
    node_queue.forget(job)


@pytest.mark.parametrize(("strategy", "wanted"), [(Dequeue.FIFO, 50), (Dequeue.DEADLINE, 1.2), (Dequeue.EXPERIENCE, 3)])
async def test_the_strategy_chooses_the_next_request(strategy, wanted):
    node_queue = queue_with(["wide"], strategy)
    running = send(node_queue, "wide")
    waiting = [send(node_queue, "wide", 0.1 * n, due) for n, due in enumerate([50, 1.2, 3], 1)]
    finish(node_queue, running, 1.0)
    assert [job.due for job in waiting if job.replica] == [wanted]


@pytest.mark.parametrize(("others", "shed"), [(LONG_QUEUE - 1, False), (LONG_QUEUE, True)])
async def test_a_request_with_barely_enough_time_is_shed_only_in_a_long_queue(others, shed):
    node_queue = queue_with(["wide"], Dequeue.EXPERIENCE)
    node_queue.note_run(node_queue.pools["wide"], 1.0, cut_off=False)
    running, hurried = send(node_queue, "wide"), send(node_queue, "wide", due=2.1)
    patient = [send(node_queue, "wide") for _ in range(others)]
    finish(node_queue, running, 1.0)
    assert hurried.turn.done() and (hurried.shed, hurried.replica is None) == (shed, shed)
    assert sum(job.replica is not None for job in patient) == shed


async def test_the_load_counts_running_and_waiting_requests():
    node_queue = queue_with(["wide", "wide"])
    send(node_queue, "wide"), send(node_queue, "wide")
    load = node_queue.load(0.25)
    assert (load.cpu_used, load.demand, load.queued, load.backlog) == (1.5, 3.0, 1, 1.5 * 1.75)
    [pool] = load.pools
    assert (pool.ready, dict(pool.requests), pool.work, pool.busy) == (2, {"eap-1": 2}, 1.75, 0.25)


async def test_the_idle_replica_is_the_one_drained():
    node_queue = queue_with(["wide", "wide"])
    job, drained = send(node_queue, "wide"), node_queue.drain("wide", "", 0.0)
    assert drained is not job.replica and drained.drained.is_set()


@given(
    st.lists(st.sampled_from(["wide", "narrow", "drain"]) | st.integers(0, 9), max_size=60), st.sampled_from(Dequeue)
)
async def test_no_limit_is_passed_and_no_request_waits_without_need(steps, strategy):
    node_queue, jobs = queue_with(["wide", "wide", "narrow", "narrow"], strategy), []
    for now, step in enumerate(steps):
        if step == "drain":
            node_queue.drain("narrow", "", 0.0)
        elif isinstance(step, str) and node_queue.pools[step].ready:
            jobs.append(send(node_queue, step, now))
        elif isinstance(step, int) and jobs:
            finish(node_queue, jobs.pop(step % len(jobs)), now)
        free = 2.0 - sum(job.cpu for job in jobs if job.replica)
        assert free >= 0
        for pool in node_queue.pools.values():
            for replica in pool.replicas.values():
                assert replica.running == sum(job.replica is replica for job in jobs) <= pool.service.concurrency
                assert not (replica.drained.is_set() and replica.running)
        assert not any(job.cpu <= free and job.pool.free_slots(now) for job in jobs if not job.replica)
