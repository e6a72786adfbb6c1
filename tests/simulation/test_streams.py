"""Streamed answers in the simulator, and requests that bring their own sizes."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kais.policies.catalogue import resolve
from kais.runs.run import Outcome, ReplicaEvent
from kais.runs.summary import could_finish
from kais.scheduling.moves import Move
from kais.simulation.settings import Fault, Settings
from kais.simulation.simulate import prepare, simulate
from tests.simulation.test_invariants import BLIND, SLACK, check_capacity, decisions, scenario
from tests.simulation.test_world import CLOUD_ONLY, PLAIN, run
from tests.worlds import cluster, node, service, trace

ON_TIME, LATE, SHED, FAILED = Outcome


def test_a_stream_outlasts_its_deadline_and_holds_its_replica_meanwhile():
    result = run(cluster([node(speed=2)]), trace([0, 0.1], deadline=[1, 9], stream=[8, 0]))
    assert result.results["outcome"].tolist() == [ON_TIME, ON_TIME]
    assert result.first_byte == pytest.approx([0.512, 5.012])
    assert result.results["finished"] == pytest.approx([4.512, 5.012])


def test_a_stream_holds_its_cpu_against_other_services():
    world = cluster([node(replicas=("a", "b"))], [service("a"), service("b")])
    assert run(world, trace([0, 2], service=[0, 1], stream=[5, 0])).results["started"] == pytest.approx([0.012, 6.012])


def test_a_stream_whose_first_byte_is_late_ends_there():
    result = run(cluster(), trace([0, 10, 20], deadline=[1.0141, 1.0139, 0.5], stream=5))
    assert result.results["outcome"].tolist() == [ON_TIME, LATE, LATE]
    assert result.results["finished"] == pytest.approx([6.012, 11.012, 20.5])


def test_a_blank_stream_is_the_profiles():
    world = cluster(services=[replace(service(), profile=replace(service().profile, stream=3.0))])
    assert run(world, trace([0, 10, 20], stream=[np.nan, 0, 1])).held == pytest.approx([4, 1, 2])
    assert run(world, trace([0])).held == pytest.approx([4])


def test_a_requests_own_sizes_count_on_the_links():
    requests = trace([0, 5, 10], deadline=[9, 1.79, 1.81], payload=[3e6, np.nan, np.nan], answer=[np.nan, 5e6, 5e6])
    result = run(CLOUD_ONLY, requests)
    assert result.results["started"] == pytest.approx([0.4, 5.2, 10.2])
    assert (result.results["outcome"].tolist(), result.wan_bytes) == ([ON_TIME, LATE, ON_TIME], 15e6)
    far = cluster([node(), node("far", replicas=(), eap="other")])
    assert run(far, trace([0], eap=1, payload=7, answer=30, stream=1)).lan_bytes == 37


def test_a_streams_bytes_cost_the_wan_but_do_not_delay_its_first_byte():
    requests = trace([0, 10], deadline=1.5, answer=5e8, stream=[2, 0])
    result = run(CLOUD_ONLY, requests)
    assert (result.results["outcome"].tolist(), result.wan_bytes) == ([ON_TIME, LATE], 1002e6)
    assert could_finish(CLOUD_ONLY, requests).tolist() == [True, False]


@pytest.mark.parametrize(("crash", "ending"), [(0.5, (0, ON_TIME)), (3.012, (1, FAILED))])
def test_a_crash_fails_even_an_idempotent_request_once_its_stream_has_begun(crash, ending):
    world = cluster(services=[service(idempotent=True)])
    result = run(world, trace([0], stream=8), faults=(Fault("crash", "n1", crash, 20),))
    assert result.results[["target", "outcome"]].tolist() == [ending]


def test_a_broken_stream_has_sent_only_a_share_of_its_bytes():
    result = run(CLOUD_ONLY, trace([0], stream=8, answer=4e6), faults=(Fault("crash", "cloud", 3.2, 20),))
    assert result.wan_bytes == 2e6


def test_a_frozen_node_holds_its_streams_and_a_slow_one_drags_them_out():
    requests = trace([1], deadline=5, stream=2)
    frozen = run(cluster(), requests, faults=(Fault("freeze", "n1", 3, 6),))
    assert frozen.results[["outcome", "finished"]].tolist() == [(ON_TIME, 9)]
    assert run(cluster(), requests, faults=(Fault("slow", "n1", 0.5, 30),)).held == pytest.approx([12])


def drained(world, requests, at):
    simulation = prepare(world, requests, PLAIN)
    simulation.run_until(at)
    assert simulation.apply([Move(1, 0, -1)])
    simulation.run_until()
    return simulation.result("test")


@pytest.mark.parametrize(
    ("drain", "at", "outcome", "end"), [(30, 2, ON_TIME, 21.012), (5, 2, FAILED, 7), (0, 0.5, FAILED, 1.012)]
)
def test_a_draining_replica_gives_its_streams_the_services_drain(drain, at, outcome, end):
    result = drained(cluster(services=[service(drain=drain)]), trace([0], stream=20), at)
    assert result.results[["outcome", "finished"]].tolist() == [(outcome, pytest.approx(end))]
    assert result.replicas[["time", "event"]].tolist() == [(pytest.approx(end), ReplicaEvent.REMOVE)]


def test_a_drain_spares_whole_answers_and_the_streams_of_replicas_that_stay():
    assert drained(cluster(services=[service(drain=1)]), trace([0], work=8), 2).throughput_rate == 1
    two = cluster([node(replicas=("a", "a"), cpu=2)], [service(drain=1)])
    assert drained(two, trace([0, 0.1], stream=20), 2).results["outcome"].tolist() == [FAILED, ON_TIME]


def test_a_dispatcher_learns_the_run_and_the_stream_apart_when_the_answer_ends():
    simulation = prepare(cluster([node(speed=2)]), trace([0, 20, 99], stream=12), PLAIN)
    learned, host = simulation.view(0).services[0], simulation.view(0).targets[1]
    simulation.run_until(3)
    assert (learned.samples, learned.stream_time) == (0, 0)
    simulation.run_until(22)
    assert (learned.log_run_time, learned.turnaround, learned.stream_time) == pytest.approx((0, 0.514, 12))
    assert host.backlog == pytest.approx(4.5, abs=0.1)


def streaming(seed, requests=300):
    """Half of the answers stream, for a few run times each, and drains are short enough to break some."""
    world, plain = scenario(seed, requests)
    rng = np.random.default_rng(seed)
    run_time = np.array([each.profile.run_time for each in world.services])[plain.service]
    stream = run_time * rng.exponential(3, len(plain)) * rng.integers(2, size=len(plain))
    services = tuple(replace(each, drain=each.profile.run_time) for each in world.services)
    return replace(world, services=services), replace(plain, stream=stream)


def check_streams(result):
    world, requests, results = result.cluster, result.trace, result.results
    speed = np.array([world.cloud.speed, *(each.speed for each in world.nodes)])[results["target"]]
    on_time, streamed = results["outcome"] == ON_TIME, results["finished"] - result.first_byte
    assert np.all(results["outcome"] >= 0)
    assert np.all(result.first_byte[on_time] <= (requests.time + requests.deadline)[on_time])
    assert np.all(streamed[on_time] >= (requests.stream / speed)[on_time] - SLACK)
    assert not np.any(streamed[results["outcome"] == LATE] > 0)
    check_capacity(result)


@pytest.mark.parametrize("policy", ["kais", "native", "serverless", "firmament", "gsp-ss"])
@settings(max_examples=3)
@given(st.integers(0, 10_000))
def test_no_policy_breaks_the_rules_of_streams(policy, seed):
    check_streams(simulate(*streaming(seed), resolve(policy)))


@settings(max_examples=15)
@given(st.integers(0, 10_000), st.lists(st.tuples(st.sampled_from(["crash", "freeze", "slow"]), st.integers(0, 4))))
def test_every_stream_ends_and_frees_its_replica_through_any_faults_and_drains(seed, faults):
    (world, requests), rng = streaming(seed), np.random.default_rng(seed)
    injected = tuple(
        Fault(kind, world.target_names[target], rng.uniform(0, requests.seconds), requests.seconds / 5)
        for kind, target in faults
    )
    simulation = prepare(world, requests, resolve("heuristic"), settings=Settings(faults=injected))
    for moment in np.linspace(0, requests.seconds, 10):
        simulation.run_until(moment)
        busy = np.argwhere(simulation.world.replicas.running[1:] > 0)
        simulation.apply([Move(int(at) + 1, int(of), -1) for at, of in rng.permutation(busy)[:2]])
    simulation.run_until()
    check_streams(simulation.result("test"))
    assert not simulation.world.replicas.running.any() and not simulation.world.replicas.held.any()


@pytest.mark.parametrize("policy", BLIND)
def test_no_policy_sees_a_stream_or_an_answer_before_it_has_begun(policy):
    world, requests = streaming(3, 600)
    first = simulate(world, requests, resolve(policy))
    later = (np.arange(len(requests)) >= len(requests) // 2) & ~np.isnan(first.first_byte)
    other = replace(requests, stream=np.where(later, 3 * requests.stream + 1, requests.stream), answer=later * 1e6)
    second = simulate(world, other, resolve(policy))
    knowable = first.first_byte[later].min()
    assert decisions(first, np.inf) != decisions(second, np.inf)
    assert decisions(first, knowable) == decisions(second, knowable)


def test_compiling_changes_nothing():
    fast, slow = (simulate(*streaming(3), resolve("kais"), settings=Settings(compiled=each)) for each in (True, False))
    assert decisions(fast, np.inf) == decisions(slow, np.inf)
    assert fast.results["outcome"].tolist() == slow.results["outcome"].tolist()


@pytest.mark.parametrize("policy", ["heuristic", "kais", "gsp-ss"])
def test_a_planner_gives_a_service_replicas_for_its_streams(policy):
    world = cluster([node(f"n{k}", cpu=8, memory=8 * 2**30) for k in range(2)], [service(run_time=0.1, payload=2e5)])
    world, times = replace(world, cloud=replace(world.cloud, cpu=16)), np.arange(0, 100, 0.5)
    whole, streamed = (simulate(world, trace(times, stream=stream), resolve(policy)) for stream in (0, 3))
    assert (
        np.sum(streamed.replicas["event"] == ReplicaEvent.ADD)
        >= np.sum(whole.replicas["event"] == ReplicaEvent.ADD) + 3
    )
