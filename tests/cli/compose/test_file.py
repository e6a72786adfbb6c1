"""The Compose file, as Compose itself reads it. None of this needs an engine."""

import json
import re
import shlex
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kais.cluster.file import load_cluster, parse_cluster
from kais.errors import InputError
from kais.policies.catalogue import resolve
from kais.runtime.context import Role
from kais_cli.deploy.compose import names
from kais_cli.deploy.compose.project import Project
from tests.cli.compose.project import CLUSTER, COMMITTED, compose
from tests.live import kais
from tests.needs import ROOT

AWKWARD = """
name: My_Edge.1
cloud: {cpu: 2}
services:
  - name: shell
    protocol: http
    command: [sh, -c, 'echo "${HOME} $PATH $$ ü" {port}']
    env: {GREETING: "two\\nlines: ${UNSET:?stop}"}
    resources: {cpu: 1, memory: 64Mi}
eaps:
  - name: North.1
    nodes:
      - {name: setup, cpu: 1, memory: 1Gi}
      - {name: cloud-trainer, cpu: 1, memory: 1Gi}
      - {name: a.b, cpu: 1, memory: 1Gi}
      - {name: a_b, cpu: 1, memory: 1Gi}
      - {name: "no", cpu: 1, memory: 1Gi}
"""


def read(file):
    return json.loads(compose("--file", file, "--profile", "*", "config", "--format", "json"))


@pytest.fixture(scope="module")
def services():
    return read(COMMITTED)["services"]


def test_the_committed_file_is_what_its_first_line_writes(tmp_path):
    command = shlex.split(COMMITTED.read_text().partition("\n")[0].removeprefix("# Written by: kais"))
    for name in ("Dockerfile", "src", "examples"):
        (tmp_path / name).symlink_to(ROOT / name)

    assert kais(*command, cwd=tmp_path).returncode == 0
    assert (tmp_path / COMMITTED.name).read_text() == COMMITTED.read_text()


def test_every_role_has_a_container_of_its_own_with_a_health_check(services):
    alone = {each["command"][1]: each for each in services.values() if "--host=" in (each["command"] or "...")[2]}
    assert set(alone) == {"dispatcher", "executor", "monitor", "encoder", "orchestrator", "trainer"}
    assert all("readyz" in each["healthcheck"]["test"][-1] for each in alone.values())


def test_ports_are_published_on_loopback_only(services):
    published = {(port["host_ip"], port["published"]) for each in services.values() for port in each.get("ports", ())}
    assert published == {("127.0.0.1", port) for port in ("50051", "50052", "8081", "8082", "8080")}


def test_the_edge_and_the_cloud_share_only_the_wan(services):
    serving = {name: set(each["networks"]) for name, each in services.items() if "healthcheck" in each}
    cloud = set().union(*(networks for name, networks in serving.items() if name.startswith("cloud")))
    edge = set().union(*(networks for name, networks in serving.items() if not name.startswith("cloud")))
    assert cloud & edge == {"wan"}


def test_only_two_containers_hold_the_socket_and_each_holds_only_its_own_key(services):
    def holders(source):
        return {name for name, each in services.items() if any(source in v["source"] for v in each["volumes"])}

    assert holders("docker.sock") == {"cloud-orchestrator", "reaper"}
    assert holders("authority") == {"setup"}
    assert holders("certs-node-1-1") == {"setup", "node-1-1"}
    assert {name for name, each in services.items() if "user" in each} == {"setup", "cloud-orchestrator", "reaper"}


def test_names_and_text_from_the_cluster_file_stay_text(tmp_path):
    (tmp_path / "cluster.yaml").write_text(AWKWARD)
    done = kais("compose", "cluster.yaml", "--out", "two\nlines.yaml", cwd=tmp_path)
    assert done.returncode == 0, done.stderr

    services = read(tmp_path / "two\nlines.yaml")["services"]
    carried = services["setup"]["environment"]["CLUSTER"].replace("$$", "$")  # `config` writes a Compose file again
    assert parse_cluster(carried) == parse_cluster(AWKWARD)
    assert sum("healthcheck" in each for each in services.values()) == 3 + 5 + 4


@given(st.lists(st.from_regex(r"[A-Za-z0-9]([A-Za-z0-9._-]{0,70}[a-z0-9])?", fullmatch=True), unique_by=str.lower))
def test_different_hosts_get_different_dns_labels(hosts):
    labels = [names.service(host, role) for host in hosts for role in (None, Role.DISPATCHER)]
    assert len(set(labels)) == len(labels)
    assert all(re.fullmatch(r"[a-z0-9][a-z0-9-]{0,31}", label) for label in labels)


def test_a_cluster_too_large_to_carry_is_refused():
    cluster = load_cluster(CLUSTER)
    nodes = tuple(replace(cluster.nodes[0], name=f"node-{number}") for number in range(3000))
    with pytest.raises(InputError, match="at most 128,000 bytes"):
        Project(replace(cluster, nodes=nodes), resolve()).document()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--out", "cluster.yaml"], "is also an input"),
        (["--out", "compose.yaml", "--build", "."], "is not a checkout of KaiS"),
        (["--out", "compose.yaml", "--policy", "gsp-ss"], "only in `kais simulate`"),
        (["--out", "compose.yaml", "--port", "65534"], "65535"),
    ],
)
def test_bad_flags_are_refused_and_nothing_is_written(tmp_path, flags, cause):
    (tmp_path / "cluster.yaml").write_text(CLUSTER.read_text())
    done = kais("compose", "cluster.yaml", *flags, cwd=tmp_path)

    assert (done.returncode, cause in done.stderr) == (2, True), done.stderr
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"cluster.yaml": CLUSTER.read_text()}


def test_the_dockerfiles_are_clean_under_hadolint():
    files = [ROOT / "Dockerfile", *ROOT.glob("examples/*/Dockerfile")]
    done = subprocess.run([Path(sys.executable).with_name("hadolint"), *files], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_containers_get_time_for_the_longest_drain():
    cluster = parse_cluster(AWKWARD.replace("    protocol: http\n", "    protocol: http\n    drain: 2m\n"))
    serving = [each for each in Project(cluster, resolve("kais")).document()["services"].values() if "command" in each]
    assert {each["stop_grace_period"] for each in serving} == {"135s"}


def test_with_no_cloud_there_is_no_wan_and_only_the_orchestrator_gets_the_secrets(tmp_path):
    text = AWKWARD.replace("cloud: {cpu: 2}", "secrets: {key: {file: key.txt}}")
    keys = "    secrets: {KEY: key}\n    pod: {runtimeClassName: nvidia}\n    protocol: http\n"
    (tmp_path / "cluster.yaml").write_text(text.replace("    protocol: http\n", keys))
    done = kais("compose", "cluster.yaml", "--out", "deep/compose.yaml", cwd=tmp_path)
    assert "the `pod` of shell is for Kubernetes" in done.stderr

    project = read(tmp_path / "deep/compose.yaml")
    assert project["secrets"]["key"]["file"] == str(tmp_path / "key.txt")
    assert [name for name, each in project["services"].items() if "secrets" in each] == ["cloud-orchestrator"]
    assert project["networks"].keys() == {"lan", "probes"} and "cloud-executor" not in project["services"]
