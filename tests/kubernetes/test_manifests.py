"""`kais manifests`, and the manifests in k8s/."""

import base64
import json
import stat
import subprocess
from functools import cache

import pytest
from kubernetes_validate import validate
from typer.testing import CliRunner

from kais.cluster.file import load_cluster
from kais.cluster.model import Service
from kais.errors import InputError
from kais_cli.deploy.directory import load_directory
from kais_cli.deploy.manifests.objects import make
from kais_cli.main import build as build_command
from kais_orchestrator.backends.kubernetes import pods
from tests.kubernetes.overlays import WORKLOADS, build, documents, of_kind, pod_of
from tests.needs import ROOT

K8S = ROOT / "k8s"
OVERLAYS = ("single", "multi/cloud", "multi/eap-1", "multi/eap-2")
EXAMPLE = load_cluster(K8S / "cluster.yaml")
OWN_IMAGE = Service("web", 0.5, 2**27, protocol="http", image="nginx:1.27", port=80, ready="/")
AWKWARD = """\ufeff# "quotes", {{ braces }} and ü\r
name: "on"
cloud: {cpu: 1}
eaps: [{name: "1e3"}, {name: A_b.C}, {name: a-b-c}]
services:
  - name: "y"
    resources: {cpu: 1, memory: 1Gi}
    protocol: http
    command: [run, "{port}", "a\\nkind: Secret", "0o7", "~", "$(HOME)"]
    env: {A: "no", B: "1_000", C: "", D: "2001-01-01", E: ".5", F: "=", G: "<<"}
"""


def write(cluster_file, out, *flags):
    result = CliRunner().invoke(build_command("manifests"), ["manifests", str(cluster_file), f"--out={out}", *flags])
    if result.exception:
        raise result.exception
    return out


def files(folder):
    found = (file for part in ("base", "overlays") for file in (folder / part).rglob("*") if file.is_file())
    return {str(file.relative_to(folder)): file.read_text() for file in found}


@cache
def shipped(overlay):
    return build(K8S / "overlays" / overlay)


def all_pods(overlay):
    return [pod_of(each) for each in of_kind(shipped(overlay), *WORKLOADS)]


def edge_pod(service):
    return pods.replica_pod(EXAMPLE, service.name, "node-1", service, "a test", "image")


def breaches(pod):
    """Of the restricted Pod Security profile, for the fields that we set. Any other field is a breach."""
    spec, found = pod["spec"], set()
    harmless = {"affinity", "tolerations", "containers", "volumes", "securityContext", "serviceAccountName"}
    harmless |= {"priorityClassName", "topologySpreadConstraints"}
    found |= (
        spec.keys() - harmless - {"automountServiceAccountToken", "enableServiceLinks", "terminationGracePeriodSeconds"}
    )
    allowed_volumes = {"name", "configMap", "secret", "emptyDir", "persistentVolumeClaim", "projected"}
    found |= {kind for volume in spec.get("volumes", ()) for kind in volume} - allowed_volumes
    for container in spec["containers"]:
        context = spec["securityContext"] | container["securityContext"]
        required = {"runAsNonRoot": True, "allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}}
        required["seccompProfile"] = {"type": "RuntimeDefault"}
        found |= {key for key, value in required.items() if context.get(key) != value}
        found |= context.keys() - required.keys() - {"runAsUser", "runAsGroup", "fsGroup", "readOnlyRootFilesystem"}
        found |= {"runAsUser"} if context.get("runAsUser") == 0 else set()
        found |= {"hostPort" for port in container["ports"] if "hostPort" in port}
    return found


def test_the_committed_manifests_are_those_that_the_command_writes(tmp_path):
    written = files(write(K8S / "cluster.yaml", tmp_path, "--no-secrets"))
    assert files(K8S) == written, "run: kais manifests k8s/cluster.yaml --out k8s"


def test_every_object_passes_strict_schema_validation(tmp_path):
    secrets = documents((write(K8S / "cluster.yaml", tmp_path) / "secrets/eap-1.yaml").read_text())
    objects = [*secrets, edge_pod(EXAMPLE.services[0]), edge_pod(OWN_IMAGE)]
    objects += [item for overlay in OVERLAYS[:3] for item in shipped(overlay)]
    for text in {json.dumps(item) for item in objects}:
        validate(json.loads(text), "1.32", strict=True)
    with pytest.raises(Exception, match="replicaz"):
        validate(
            make("Deployment", "a", "b", spec={"selector": {}, "template": {}, "replicaz": 1}), "1.32", strict=True
        )


def test_pods_are_restricted_but_for_the_two_exceptions_that_the_guide_names():
    found = {(overlay, pod["metadata"]["name"]): breaches(pod) for overlay in OVERLAYS for pod in all_pods(overlay)}
    assert {key: value for key, value in found.items() if value} == {
        ("multi/eap-1", "node-eap-1"): {"hostPort"},
        ("multi/eap-2", "node-eap-2"): {"hostPort"},
    }
    assert breaches(edge_pod(EXAMPLE.services[0])) == set()
    assert breaches(edge_pod(OWN_IMAGE)) == {"runAsNonRoot", "capabilities"}


@pytest.mark.parametrize("overlay", OVERLAYS)
def test_each_service_has_tls_probes_and_resources_and_its_cluster_holds_only_its_own_keys(tmp_path, overlay):
    secrets = write(K8S / "cluster.yaml", tmp_path) / "secrets"
    texts = [file.read_text() for file in secrets.glob(f"{overlay.partition('/')[2] or '*'}.yaml")]
    mounted = set()
    for pod in all_pods(overlay):
        [container] = pod["spec"]["containers"]
        assert {"readinessProbe", "livenessProbe"} <= container.keys()
        assert container["resources"]["requests"].keys() == {"cpu", "memory"}
        assert "--certs=/etc/kais/tls" in container["args"]
        assert not {"--insecure", "--open-doors"} & set(container["args"])
        mounted |= {volume["secret"]["secretName"] for volume in pod["spec"]["volumes"] if volume["name"] == "tls"}
    assert mounted == {secret["metadata"]["name"] for text in texts for secret in documents(text)}


def test_keys_are_private_ignored_by_git_and_renewed_under_the_same_authority(tmp_path):
    def node_secret():
        return documents((write(K8S / "cluster.yaml", tmp_path) / "secrets/eap-1.yaml").read_text())[1]["data"]

    before, after = node_secret(), node_secret()
    assert after.keys() == {"ca.crt", "tls.crt", "tls.key"}
    assert (before["ca.crt"], before["tls.crt"] != after["tls.crt"]) == (after["ca.crt"], True)
    assert base64.b64decode(after["tls.key"]) == (tmp_path / "certs/_any-node/tls.key").read_bytes()
    assert stat.S_IMODE((tmp_path / "secrets/eap-1.yaml").stat().st_mode) == 0o600
    subprocess.run(["git", "init", "--quiet", tmp_path], check=True)
    seen = subprocess.run(["git", "-C", tmp_path, "status", "--short"], check=True, capture_output=True, text=True)
    assert seen.stdout.split() == ["??", "base/", "??", "overlays/"]


@pytest.mark.parametrize("overlay", OVERLAYS)
def test_the_directory_leads_to_a_clusters_own_services_without_dns_and_to_others_node_ports(
    overlay, tmp_path, monkeypatch
):
    objects = shipped(overlay)
    [text] = (item["data"]["directory.json"] for item in objects if "directory.json" in item.get("data", ()))
    (tmp_path / "directory.json").write_text(text)
    reachable = set()
    for number, service in enumerate(of_kind(objects, "Service")):
        monkeypatch.setenv(f"{service['metadata']['name'].upper().replace('-', '_')}_SERVICE_HOST", f"10.0.0.{number}")
        reachable |= {f"10.0.0.{number}:{port['port']}" for port in service["spec"]["ports"]}
    for other in set(OVERLAYS[1:]) - {overlay} if overlay != "single" else ():
        ports = (port for service in of_kind(shipped(other), "Service") for port in service["spec"]["ports"])
        reachable |= {f"{other.partition('/')[2]}.invalid:{port['nodePort']}" for port in ports}
    listed = set(load_directory(tmp_path / "directory.json").values())
    assert len(listed) == 12 and listed <= reachable
    assert all(pod["spec"]["enableServiceLinks"] for pod in all_pods(overlay))


def test_in_one_cluster_only_the_listeners_are_open_to_all():
    rules = [rule for policy in of_kind(shipped("single"), "NetworkPolicy") for rule in policy["spec"]["ingress"]]
    assert [port["port"] for rule in rules if "from" not in rule for port in rule["ports"]] == [50051, 8081]


def test_users_text_stays_text_through_kustomize(tmp_path):
    (tmp_path / "cluster.yaml").write_text(AWKWARD, newline="")
    objects = build(write(tmp_path / "cluster.yaml", tmp_path, "--no-secrets") / "overlays/single")

    (tmp_path / "back.yaml").write_text(of_kind(objects, "ConfigMap")[0]["data"]["cluster.yaml"])
    original = load_cluster(tmp_path / "cluster.yaml")
    assert load_cluster(tmp_path / "back.yaml") == original
    cloud = pods.replica_pod(original, "y-1", "cloud", original.services[0], "a test", "image")
    [container] = cloud["spec"]["containers"]
    assert cloud["metadata"]["labels"] == {"kais/cluster": "on", "kais/service": "y", "kais/tier": "cloud"}
    assert container["command"] == ["run", "8000", "a\nkind: Secret", "0o7", "~", "$$(HOME)"]
    assert {each["name"]: each["value"] for each in container["env"]}.items() > original.services[0].env.items()
    assert len({each["metadata"]["name"] for each in of_kind(objects, "DaemonSet")}) == 3


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--namespace=Kais", "is not a namespace"),
        ("--image=a b", "is not an image's name"),
        ("--address=eap-1=10.0.0.1", "is missing for eap-2, cloud"),
        ("--address=eap1=10.0.0.1", "did you mean 'eap-1'"),
        ("--address=eap-1=https://10.0.0.1:6443", "leave out any scheme and port"),
        ("--policy=kias", "kias"),
        ("--policy=gsp-ss", "only in `kais simulate`"),
    ],
)
def test_a_bad_flag_is_refused_before_anything_is_written(tmp_path, flag, message):
    with pytest.raises(InputError, match=message):
        write(K8S / "cluster.yaml", tmp_path / "out", flag)
    assert not (tmp_path / "out").exists()


def test_pods_that_carry_streams_get_time_for_the_longest_drain(tmp_path):
    (tmp_path / "cluster.yaml").write_text(AWKWARD + "    drain: 2m\n")
    objects = build(write(tmp_path / "cluster.yaml", tmp_path / "out") / "overlays/single")
    cluster = load_cluster(tmp_path / "cluster.yaml")
    replica = pods.replica_pod(cluster, "y-1", "cloud", cluster.services[0], "a test", "image")
    specs = [pod["spec"] for pod in (*map(pod_of, of_kind(objects, *WORKLOADS)), replica)]
    graces = {spec["containers"][0]["name"]: spec.get("terminationGracePeriodSeconds") for spec in specs}
    assert {name: grace for name, grace in graces.items() if grace} == {
        "node": 125,
        "dispatcher": 135,
        "executor": 135,
        "replica": 141,
    }
