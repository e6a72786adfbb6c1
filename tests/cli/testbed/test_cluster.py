"""One cluster of real processes, each with a clock of its own and with proxies that lead nowhere."""

import csv
import json
import os
import re
import signal
import sys

import grpc
import psutil
import pytest
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

from kais.client import Client, RequestError
from kais_cli.deploy.directory import load_directory
from tests.live import TINY, eventually, kais, live_cluster, paused
from tests.rig import free_port

CLUSTER = TINY.replace("frame: 2s", "frame: 4s").replace(
    "eaps:",
    f"""\
  - name: absent
    resources: {{cpu: 250m, memory: 256Mi}}
    synthetic: {{run_time: 10ms, payload: 1k, image_size: 1k, start_time: 200ms}}
  - name: broken
    resources: {{cpu: 250m, memory: 64Mi}}
    protocol: http
    command: [{sys.executable}, -S, -c, "raise SystemExit('out of luck')", "{{port}}"]
eaps:""",
)
# Its timers follow another clock, so gRPC and the event loop are not disturbed.
SKEW = "import os, time; real, skew = time.monotonic, os.getpid() % 61 * 60; time.monotonic = lambda: real() + skew\n"
LOG_LINE = re.compile(r"\d\d:\d\d:\d\d (info|warning) +\w+: ")


@pytest.fixture(scope="module")
def env(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("clocks")).joinpath("sitecustomize.py").write_text(SKEW)
    proxies = dict.fromkeys(("http_proxy", "https_proxy", "grpc_proxy"), f"http://127.0.0.1:{free_port()}")
    kept = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    return kept | proxies | {"PYTHONPATH": str(folder)}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, env):
    with live_cluster(tmp_path_factory.mktemp("cluster"), CLUSTER, env=env) as cluster:
        yield cluster


def submit(cluster, service="echo", eap=None):
    with Client(cluster.grpc(eap)) as client:
        answer = client.submit(service, b"hello", deadline=60, explain=True)
    assert answer.payload == b"hello"
    return answer


def masked(cluster, eap, node):
    """Why the eAP would send nothing there, as it explains for a service that nothing can serve."""
    with Client(cluster.grpc(eap)) as client, pytest.raises(RequestError) as refusal:
        client.submit("broken", deadline=60, explain=True)
    return next(each.masked for each in refusal.value.receipt.candidates if each.target == node)


def test_endpoints_list_every_listener_process_and_replica(cluster):
    endpoints = cluster.endpoints
    assert {eap: set(listeners) for eap, listeners in endpoints["eaps"].items()} == {
        f"eap-{n}": {"grpc", "http"} for n in "12"
    }
    listed = {(role, process["host"]) for process in endpoints["processes"] for role in process["roles"]}
    assert listed == {
        *((role, "cloud") for role in ("orchestrator", "trainer", "executor", "encoder", "replica")),
        *((role, f"eap-{n}") for n in "12" for role in ("dispatcher", "monitor", "encoder")),
        *((role, f"node-{n}") for n in "123" for role in ("executor", "monitor", "encoder", "replica")),
    }
    assert all(psutil.pid_exists(each["pid"]) for each in endpoints["processes"] if each.get("service") != "broken")


def test_every_service_has_health_and_reflection(cluster):
    for (role, _), address in load_directory(cluster.state / "directory.json").items():
        if role not in ("http", "dashboard"):
            with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
                assert HealthStub(channel).Check(HealthCheckRequest()).status == HealthCheckResponse.SERVING
                assert f"kais.v1.{role.title()}Service" in ProtoReflectionDescriptorDatabase(channel).get_services()


def test_the_cloud_serves_a_service_with_no_replica_and_demand_brings_it_to_the_edge(cluster):
    assert submit(cluster, "absent").target == "cloud"
    eventually(lambda: submit(cluster, "absent").target != "cloud", 120, every=0.02)


def test_embeddings_come_up_through_every_tier(cluster):
    submit(cluster)
    eventually(lambda: (last := cluster.status()["embeddings"]) and (last["nodes"], last["eaps"]) == (3, 2), 120)


def test_status_shows_the_hosts_the_models_and_why_a_replica_fails(cluster, env):
    eventually(lambda: cluster.status()["services"][-1]["failures"])
    assert "out of luck" in cluster.output.read_text()
    shown = kais("status", "--state", cluster.state, env=env).stdout
    assert "policy kais" in shown and re.search(r"^  node-3 .* GiB", shown, re.MULTILINE)
    assert re.search(r"^1 +dispatcher +eap-1, eap-2$", shown, re.MULTILINE)
    assert re.search(r"broken on cloud failed .* status 1: out of luck", shown)
    assert json.loads(kais("status", "--json", "--state", cluster.state, env=env).stdout)["cluster"] == "tiny"


def test_a_replay_sends_on_schedule_and_gives_every_request_a_row(cluster, env, tmp_path):
    """The first request can only be late, and the others do not wait for it."""
    rows = ["0,eap-1,slow,4,1000", *(f"{n / 10},eap-{1 + n % 2},echo,60,1" for n in range(1, 20))]
    (trace := tmp_path / "trace.csv").write_text("\n".join(["time,eap,service,deadline,work", *rows]))
    done = kais("replay", cluster.cluster_file, trace, "--state", cluster.state, "--out", tmp_path / "run", env=env)
    assert done.returncode == 0 and "Throughput rate  0.950" in done.stdout, done.stderr
    first, *others = csv.DictReader((tmp_path / "run/requests.csv").read_text().splitlines())
    assert first["outcome"] in ("late", "shed") and [row["outcome"] for row in others] == ["on_time"] * 19
    for row in others:
        arrival, dispatched, started, finished = (
            float(row[c]) for c in ("arrival", "dispatched", "started", "finished")
        )
        assert arrival <= dispatched <= started < finished < arrival + 60
    assert {file.name for file in (tmp_path / "run").iterdir()} >= {"replicas.csv", "summary.json", "report.html"}

    done = kais("replay", cluster.cluster_file, trace, "--state", cluster.state, "--out", tmp_path, "--policy=native")
    assert (done.returncode, "runs the policy kais, not native" in done.stderr) == (2, True)


def test_a_second_cluster_refuses_a_port_or_a_state_folder_that_is_in_use(cluster, tmp_path):
    port = cluster.grpc().rpartition(":")[2]
    done = kais("up", cluster.cluster_file, "--state", tmp_path, "--port", port)
    assert done.returncode == 1 and f"cannot listen on port {port}" in done.stderr
    done = kais("up", cluster.cluster_file, "--state", cluster.state, "--port", 0)
    assert done.returncode == 1 and "already runs" in done.stderr
    assert cluster.is_up() and submit(cluster)


def test_a_frozen_node_is_left_alone_and_taken_back(cluster):
    with paused(cluster.pid("executor", "node-3")):
        eventually(lambda: not cluster.host("node-3")["healthy"])
        eventually(lambda: all(masked(cluster, eap, "node-3") == "unavailable" for eap in ("eap-1", "eap-2")))
        assert all(submit(cluster, eap=eap).target != "node-3" for eap in ("eap-1", "eap-2") for _ in range(5))
    eventually(lambda: masked(cluster, "eap-1", "node-3") != "unavailable")


def test_dispatch_goes_on_without_the_control_plane_which_comes_back_and_adopts_the_replicas(cluster):
    replicas = {replica["pid"] for replica in cluster.replicas("cloud", "echo")}
    victims = {role: cluster.pid(role) for role in ("orchestrator", "trainer", "encoder")}
    with paused(cluster.process.pid):
        for pid in victims.values():
            os.kill(pid, signal.SIGKILL)
        assert all(submit(cluster, eap=eap) for eap in ("eap-1", "eap-2") for _ in range(20))
    eventually(lambda: all(cluster.pid(role) not in (None, pid) for role, pid in victims.items()))
    eventually(cluster.is_whole, 120)
    assert {replica["pid"] for replica in cluster.replicas("cloud", "echo")} == replicas


def test_starting_children_leaves_no_noise_in_any_log(cluster):
    for log in (cluster.state / "logs").iterdir():
        assert [line for line in log.read_text().splitlines() if not LOG_LINE.match(line)] == [], log.name
    assert "fork" not in cluster.output.read_text()
