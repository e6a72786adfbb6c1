"""The Kubernetes back end's Pods and nodes. Trouble with the API itself is in test_api_faults.py."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kais.cluster.dump import dump_cluster
from kais.cluster.file import parse_cluster
from kais.cluster.model import Node
from kais.errors import InputError, KaisError
from kais_orchestrator.backends import kubernetes
from kais_orchestrator.backends.kubernetes import informer, pods
from kais_orchestrator.backends.kubernetes.api import ApiError
from kais_orchestrator.backends.kubernetes.names import object_name
from tests.kubernetes.rig import eventually
from tests.services.orchestrator.backends.stages import ECHO, MEMORY, listed, ready, real, until

MI, GI = 2**20, 2**30


def nodes(backend, context):
    return {node.name: node for node in backend.discover(context.cluster).nodes}


def container(name="main", **requests):
    return {"name": name, "image": "other", "resources": {"requests": requests}}


def stranger(rig, name, labels=None, **spec):
    metadata = {"name": name, "namespace": f"{rig.namespace}-replicas", "labels": labels or {}}
    spec = {"nodeName": "node-1", "containers": [container()], **spec}
    return {"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec}


async def test_a_pod_is_pinned_by_affinity_with_requests_limits_and_probes(rig, opened):
    rig.kubelet.paused = True
    await (await opened()).start("echo-1", "node-2", replace(ECHO, concurrency=3), "a test")

    [pod] = await rig.pods()
    assert "nodeName" not in pod["spec"]
    assert pod["spec"]["affinity"]["nodeAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"] == {
        "nodeSelectorTerms": [{"matchFields": [{"key": "metadata.name", "operator": "In", "values": ["node-2"]}]}]
    }
    [main] = pod["spec"]["containers"]
    assert main["resources"] == {
        "requests": {"cpu": "10m", "memory": str(MEMORY)},
        "limits": {"cpu": "1500m", "memory": str(MEMORY)},
    }
    assert all(
        main[probe]["tcpSocket"] == {"port": 8000} for probe in ("startupProbe", "readinessProbe", "livenessProbe")
    )


async def test_each_move_leaves_an_event_on_its_pod_that_says_why(rig, opened):
    backend = await opened()
    await backend.start("echo-1", "node-1", ECHO, "demand rose")
    [pod] = await rig.pods()
    await backend.stop("echo-1", "it was idle")

    async def both():
        return len(events := await rig.events()) == 2 and events

    events = await eventually(both)
    assert {event["reason"]: event["message"] for event in events} == {
        "ReplicaAdded": "echo on node-1: demand rose",
        "ReplicaRemoved": "echo on node-1: it was idle",
    }
    assert {event["involvedObject"]["uid"] for event in events} == {pod["metadata"]["uid"]}


async def test_a_users_dollar_signs_reach_the_replica_as_they_are(rig, opened):
    source = "import os, sys; sys.exit(os.environ['B'] + ' $(A)')"
    backend = await opened()
    await backend.start("dollar-1", "node-1", real("dollar", source, env={"A": "1", "B": "$(A) $$"}), "a test")
    assert (await until(backend, "dollar-1", lambda replica: replica.error)).error.endswith(": $(A) $$ $(A)")


async def test_an_evicted_replica_is_reported_lost(rig, opened):
    backend = await opened()
    await backend.start("echo-1", "node-1", ECHO, "a test")
    await ready(backend, "echo-1")
    rig.kubelet.paused = True
    eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": "echo-1"}}
    await rig.admin.call("POST", rig.replica_path("echo-1") + "/eviction", eviction)

    replica = await until(backend, "echo-1", lambda replica: replica.error)
    assert not replica.ready
    assert "Eviction" in replica.error


async def test_a_pod_that_cannot_be_scheduled_says_so_and_is_made_only_once(rig, opened):
    backend = await opened()
    await rig.change_node("node-1", spec={"unschedulable": True})
    await backend.start("echo-1", "node-1", ECHO, "a test")

    assert (await until(backend, "echo-1", lambda replica: replica.error)).error.startswith("Unschedulable: ")
    await backend.stop("echo-1", "it failed")
    assert (await rig.pods(), len(rig.gate.seen("POST", "/pods"))) == ([], 1)


@pytest.mark.parametrize(
    ("status", "error"),
    [
        ({"phase": "Failed", "reason": "Evicted", "message": "low on memory"}, "Evicted: low on memory"),
        ({"containerStatuses": [{"state": {"waiting": {"reason": "ContainerCreating"}}}]}, None),
        (
            {"containerStatuses": [{"state": {"waiting": {"reason": "ErrImagePull", "message": "?"}}}]},
            "ErrImagePull: ?",
        ),
        (
            {"containerStatuses": [{"lastState": {"terminated": {"exitCode": 137, "reason": "OOMKilled"}}}]},
            "it exited with status 137 (OOMKilled)",
        ),
        ({"containerStatuses": [{"ready": True, "lastState": {"terminated": {"exitCode": 1}}}]}, None),
    ],
)
def test_a_pods_status_becomes_the_reason_why_it_does_not_serve(context, status, error):
    pod = pods.edge_pod(context.cluster, "echo-1", "node-1", ECHO, "a test", "image")
    assert pods.read_replica(pod | {"status": status}).error == error


async def test_the_clouds_pods_are_listed_as_its_replicas(rig, opened, context):
    backend = await opened()
    await rig.add_node("big", labels={"kais/host": "cloud"})
    template = pods.cloud_template(context.cluster, ECHO, "image")
    await rig.create(stranger(rig, "cloud-echo-x1", template["metadata"]["labels"]) | {"spec": template["spec"]})

    replica = await ready(backend, "cloud-echo-x1")
    assert (replica.node, replica.service) == ("cloud", "echo")
    assert "big" not in nodes(backend, context)


async def test_nodes_join_and_leave_while_it_runs(rig, opened, context):
    backend = await opened()
    await rig.add_node("elsewhere", eap="somebody-elses")
    await rig.add_node("node-3", cpu="3920m", memory="3987654Ki")
    joined = await eventually(lambda: (node := nodes(backend, context).get("node-3")) and not node.cordoned and node)
    assert joined == Node("node-3", "eap-1", 3.92, 3987654 * 1024, storage=10 * GI)

    await rig.admin.call("DELETE", "/api/v1/nodes/node-1")
    await rig.change_node("node-2", metadata={"labels": {"kais/eap": None}})
    await eventually(lambda: list(nodes(backend, context)) == ["node-3"])
    assert [problem.split()[2] for problem in backend.problems()] == ["node-1", "node-2"]
    with pytest.raises(KaisError, match="no node node-1"):
        await backend.start("echo-1", "node-1", ECHO, "a test")


async def test_a_node_with_an_eaps_name_is_left_out_and_named(rig, opened, context):
    await rig.add_node("eap-1")
    backend = await opened()
    assert list(nodes(backend, context)) == ["node-1", "node-2"]
    assert backend.problems() == ["the node eap-1 of eap-1 is left out, as its name is taken"]


async def test_cordons_taints_and_lost_readiness_close_a_node_and_our_own_taint_does_not(rig, opened, context):
    backend = await opened()
    tolerable = [{"key": "kais/eap", "effect": "NoSchedule"}, {"key": "slow", "effect": "PreferNoSchedule"}]
    await rig.change_node("node-2", spec={"taints": tolerable})

    def condition(status):
        return {"part": "/status", "status": {"conditions": [{"type": "Ready", "status": status}]}}

    for closing, opening in [
        ({"spec": {"unschedulable": True}}, {"spec": {"unschedulable": None}}),
        ({"spec": {"taints": [{"key": "gpu", "effect": "NoSchedule"}]}}, {"spec": {"taints": None}}),
        ({"spec": {"taints": [{"key": "fire", "effect": "NoExecute"}]}}, {"spec": {"taints": None}}),
        (condition("Unknown"), condition("True")),
    ]:
        await rig.change_node("node-1", **closing)
        await eventually(lambda: nodes(backend, context)["node-1"].cordoned)
        assert not nodes(backend, context)["node-2"].cordoned
        await rig.change_node("node-1", **opening)
        await eventually(lambda: not nodes(backend, context)["node-1"].cordoned)


async def test_what_others_have_requested_is_not_ours_to_use(rig, opened, context, monkeypatch):
    monkeypatch.setattr(informer, "PAGE", 1)
    backend = await opened()
    await backend.start("echo-1", "node-1", ECHO, "a test")
    await ready(backend, "echo-1")
    await backend.close()
    rig.kubelet.paused = True
    first = [container("sidecar", memory="100Mi") | {"restartPolicy": "Always"}, container("setup", memory="400Mi")]
    await rig.create(
        stranger(rig, "database", containers=[container(cpu="300m", memory="200Mi")], initContainers=first),
        stranger(rig, "job", containers=[container(cpu="0.2", memory="1Gi")]),
    )

    backend = await opened()
    node = nodes(backend, context)["node-1"]
    assert (node.cpu, node.memory) == (1.5, GI - 500 * MI)
    await rig.admin.call("PATCH", rig.replica_path("job") + "/status", {"status": {"phase": "Succeeded"}})
    await eventually(lambda: nodes(backend, context)["node-1"].memory == 2 * GI - 500 * MI)
    assert nodes(backend, context)["node-2"].memory == 2 * GI


async def test_a_full_node_is_closed_and_what_is_discovered_is_still_a_valid_cluster(rig, opened, context):
    rig.kubelet.paused = True
    await rig.create(stranger(rig, "glutton", containers=[container(cpu="2", memory="2Gi")]))
    written = [Node(name, "eap-1", 1.0, GI, speed=0.5, replicas=("echo",)) for name in ("node-1", "node-2")]
    discovered = (await opened()).discover(replace(context.cluster, services=(ECHO,), nodes=tuple(written)))

    full, free = discovered.nodes
    assert (full.cordoned, full.replicas) == (True, ())
    assert free == replace(written[1], storage=10 * GI)
    assert parse_cluster(dump_cluster(discovered)) == discovered


async def test_after_a_restart_it_touches_no_pod_without_its_labels(rig, opened):
    backend = await opened()
    await backend.start("echo-1", "node-1", ECHO, "a test")
    before = await ready(backend, "echo-1")
    await backend.close()
    rig.kubelet.paused = True
    await rig.create(stranger(rig, "echo-2"), stranger(rig, "echo-3", {"kais/cluster": "ours"}))

    backend = await opened()
    assert await listed(backend) == {"echo-1": before}
    await backend.stop("echo-2", "a test")
    with pytest.raises(KaisError, match="not this cluster's"):
        await backend.start("echo-3", "node-1", ECHO, "a test")
    assert [call for call in rig.gate.calls if call.verb == "DELETE"] == []


async def test_the_service_account_can_do_nothing_that_the_back_end_does_not_need(rig, opened):
    api = (await opened())._home
    for method, path in [
        ("GET", f"/api/v1/namespaces/{rig.namespace}/secrets"),
        ("POST", f"/api/v1/namespaces/{rig.namespace}/pods"),
        ("DELETE", "/api/v1/nodes/node-1"),
    ]:
        with pytest.raises(ApiError, match="403"):
            await api.call(method, path, {} if method == "POST" else None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"namspace": "a"}, "did you mean 'namespace'"),
        ({"namespace": "../a"}, "is not a namespace"),
        ({"topology": "both"}, "`single` or `multi`"),
        ({"topology": "multi"}, "kubeconfig=FILE"),
        ({"lease": "0"}, "from 1 to 9999 seconds"),
        ({"kubeconfig": ""}, "has no value"),
    ],
)
def test_a_bad_option_is_refused_with_its_cause(context, options, message):
    with pytest.raises(InputError, match=message):
        kubernetes.make(context, options)


@given(st.lists(st.text("a0._-", max_size=61).map("a{}0".format), min_size=1, max_size=5))
def test_users_names_become_distinct_dns_labels(names):
    names = list({*names, *(name.replace(".", "_") for name in names), *(name.replace(".", "-") for name in names)})
    made = {object_name("dispatcher", name) for name in names}
    assert len(made) == len(names)
    assert all(len(name) <= 52 and name[-1].isalnum() and name.replace("-", "").isalnum() for name in made)
