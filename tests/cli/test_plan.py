import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import kais
from kais.cluster.dump import dump_cluster
from kais.cluster.model import GPU, NO_CLOUD, Cloud, Link, Network
from kais.traces.file import save_trace
from tests.worlds import cluster, node, service, trace


def arrivals(rate, deadline=3.0, seconds=200, **columns):
    times = np.sort(np.random.default_rng(0).uniform(0, seconds, round(rate * seconds)))
    return trace(times, deadline, **{name: np.resize(values, len(times)) for name, values in columns.items()})


def alone(nodes, services=None):
    return replace(cluster(nodes, services), cloud=NO_CLOUD)


@pytest.fixture
def plan(command):
    def plan(of, requests, flags="", status=0):
        Path("c.yaml").write_text(dump_cluster(of))
        save_trace(requests, of, "t.csv")
        return json.loads(command(f"plan c.yaml t.csv --json --out sized.yaml {flags}", status).out)

    return plan


def rate_of(of):
    return kais.simulate(of, kais.load_trace("t.csv", of)).throughput_rate


@pytest.mark.parametrize("present", [1, 16])
def test_the_cluster_that_it_writes_reaches_the_target_and_one_with_a_node_fewer_does_not(plan, present):
    found = plan(alone([node(f"n{number}") for number in range(present)]), arrivals(5))
    sized = kais.load_cluster("sized.yaml")
    assert 5 < len(sized.nodes) < 10 and len(found["add"]) - len(found["remove"]) == len(sized.nodes) - present
    assert found["throughput_rate"] == rate_of(sized) >= 0.99 > rate_of(replace(sized, nodes=sized.nodes[:-1]))
    assert found["next_smaller"]["nodes"] == len(sized.nodes) - 1
    assert found["bottleneck"] == ("nodes" if present == 1 else None)


@pytest.mark.parametrize(("bandwidth", "rate", "short"), [(1e6, 1.5, "wan"), (1e9, 20, "cloud")])
def test_it_buys_only_what_is_short(plan, bandwidth, rate, short):
    of = cluster([node(replicas=())], [service(runs_on="cloud")])
    of = replace(of, network=Network(wan=Link(0.01, bandwidth)), cloud=Cloud(16, 1))
    found, sized = plan(of, arrivals(rate, 4), "--target 0.98"), kais.load_cluster("sized.yaml")
    assert found["bottleneck"] == short and not found["add"] and rate_of(sized) >= 0.98
    assert (sized.links.wan.bandwidth > bandwidth, sized.cloud.cpu > 16) == (short == "wan", short == "cloud")


def test_new_nodes_are_of_the_kind_and_at_the_site_that_is_short(plan):
    services = [service(), service("b", runs_on="site", devices={GPU: 1})]
    nodes = [node("big", cpu=8), node("gpu", ["b"], resources={GPU: 1})]
    nodes += [node("far-gpu", ["b"], eap="far", resources={GPU: 1})]
    found = plan(alone(nodes, services), arrivals(3, service=[0, 1, 1, 1, 1, 1], eap=[0, 1, 1, 1, 1, 1]))
    assert {tuple(each.values()) for each in found["add"]} == {("far-gpu", "far")}


@pytest.mark.parametrize(
    ("settings", "deadline", "why", "words"),
    [({}, 0.5, "deadlines", "run for 1 s at speed 1"), ({"max_replicas": 2}, 3, "max_replicas", "`max_replicas` of 2")],
)
def test_it_says_why_no_size_can_reach_the_target(plan, settings, deadline, why, words):
    found = plan(alone([node()], [service(**settings)]), arrivals(5, deadline), status=1)
    assert (found["reached"], found["bottleneck"]) == (False, why) and words in found["reason"]
    assert not Path("sized.yaml").exists()


def test_a_max_replicas_that_was_never_reached_is_not_blamed(plan):
    found = plan(alone([node()], [service(max_replicas=100)]), arrivals(5), "--change wan", status=1)
    assert found["bottleneck"] == "nodes"


def test_it_shows_its_progress_and_draws_the_curve(plan, command):
    plan(alone([node()]), arrivals(2))
    output = command("plan c.yaml t.csv --report plan.html")
    assert "Trying 2 nodes" in output.err and "like n1" in output.out and "####" in output.out
    assert "<svg" in Path("plan.html").read_text()
    for flags, words in (
        ("--target 99", "such as 0.99"),
        ("--change node", "'nodes'"),
        ("--out c.yaml", "also an input"),
    ):
        assert words in command(f"plan c.yaml t.csv {flags}", 2).err
