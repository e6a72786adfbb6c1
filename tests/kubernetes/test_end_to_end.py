"""The paper's topology as `kais manifests` writes it: three API servers, and a real process for every Pod."""

import asyncio
import base64
import subprocess
import sys
from collections import Counter
from contextlib import AsyncExitStack, asynccontextmanager

import pytest

from kais.client_aio import AsyncClient, RequestError
from kais.cluster.file import parse_cluster
from kais.errors import KaisError
from kais_cli.deploy.endpoints import read_endpoints
from kais_cli.deploy.manifests.objects import Installation, make
from kais_cli.deploy.manifests.workloads import cloud_replicas
from kais_cli.status.client import fetch_status
from tests.kubernetes.kubelet import new_address
from tests.kubernetes.overlays import STORED, build, documents, node_ports, of_kind, pod_of
from tests.kubernetes.rig import LEASE, empty_cluster, eventually, kubeconfig, new_namespace

CLUSTER = """
name: whole
timing: {frame: 2s}
cloud: {cpu: 2}
eaps: [{name: eap-1}, {name: eap-2}]
services:
  - {name: echo, resources: {cpu: 100m, memory: 200Mi}, synthetic: {run_time: 20ms}, min_replicas: 1}
"""
# Each fits one node only, so that each API server must be used.
LARGE = "  - {name: large, resources: {cpu: 100m, memory: 3Gi}, synthetic: {run_time: 10ms}}\n"
WIDE = "  - {name: wide, resources: {cpu: 3, memory: 100Mi}, synthetic: {run_time: 10ms}, min_replicas: 1}\n"
NODES = {"eap-1": ("node-1", "4", "2Gi"), "eap-2": ("node-2", "2", "8Gi")}
TIMEOUT = 180


class Deployed:
    def __init__(self, out, rigs):
        self.out, self.endpoints, self.rigs, self.cloud = out, read_endpoints(out), rigs, rigs["cloud"]

    def client(self, eap, token=None):
        certs = self.out / "certs/_operator"
        token = token or (certs / "token").read_text()
        return AsyncClient(self.endpoints["eaps"][eap]["grpc"], token=token, authority=certs / "ca.crt")

    async def status(self, **instead):
        return await asyncio.to_thread(fetch_status, self.endpoints | instead)

    async def serving(self, eap, service):
        """The names of its ready Pods in that eAP's cluster."""
        return {
            pod["metadata"]["name"]
            for pod in await self.rigs[eap].pods()
            if pod["metadata"]["labels"]["kais/service"] == service
            and {"type": "Ready", "status": "True"}.items() <= pod["status"].get("conditions", [{}])[0].items()
        }

    async def rewrite(self, text):
        path = f"/api/v1/namespaces/{self.cloud.namespace}/configmaps/cluster"
        await self.cloud.admin.call("PATCH", path, {"data": {"cluster.yaml": text}})

    async def start_in_the_cloud(self, text, service):
        objects = cloud_replicas(Installation(parse_cluster(text), text, self.cloud.namespace))
        [pod] = (pod_of(each) for each in of_kind(objects, "Deployment") if each["metadata"]["name"].endswith(service))
        await self.cloud.create(pod)

    def containers(self):
        return {
            f"{host}/{name}": each for host, rig in self.rigs.items() for name, each in rig.kubelet.containers.items()
        }

    def all_ready(self, count):
        containers = self.containers()
        assert not {name: code for name, each in containers.items() if (code := each.process.poll()) is not None}
        return sum(each.ready for each in containers.values()) >= count


@asynccontextmanager
async def deployed(folder):
    namespace, out = new_namespace(), folder / "manifests"
    addresses = {host: new_address() for host in (*NODES, "cloud")}
    (folder / "cluster.yaml").write_text(CLUSTER)
    flags = [f"--out={out}", f"--namespace={namespace}", *(f"--address={k}={v}" for k, v in addresses.items())]
    subprocess.run([sys.executable, "-m", "kais_cli", "manifests", folder / "cluster.yaml", *flags], check=True)
    async with AsyncExitStack() as stack:
        rigs, pods = {}, []
        for number, (host, address) in enumerate(addresses.items()):
            rig = rigs[host] = await stack.enter_async_context(empty_cluster(folder / host, namespace, number))
            objects = await asyncio.to_thread(build, out / "overlays/multi" / host)
            await rig.install([*of_kind(objects, *STORED), *documents((out / f"secrets/{host}.yaml").read_text())])
            await stack.enter_async_context(node_ports(rig, address, of_kind(objects, "Service")))
            await rig.add_node(f"{host}-machine", labels={"kais/host": host})
            if host in NODES:
                await rig.add_node(NODES[host][0], host, *NODES[host][1:])
            pods += [(rig, pod_of(each)) for each in of_kind(objects, "Deployment", "DaemonSet")]
        contexts = base64.b64encode(kubeconfig(**{host: rig.context for host, rig in rigs.items()}).encode()).decode()
        await rigs["cloud"].create(make("Secret", "eap-clusters", namespace, data={"kubeconfig": contexts}))
        for rig, pod in pods:
            if pod["metadata"]["name"] == "orchestrator":  # a process has no service account mounted
                pod["spec"]["containers"][0]["args"] += [
                    f"--backend-option={o}" for o in ("context=cloud", f"lease={LEASE}")
                ]
            await rig.create(pod)
        whole = Deployed(out, rigs)
        try:
            await eventually(lambda: whole.all_ready(len(pods)), TIMEOUT)
            yield whole
        finally:
            for name, container in whole.containers().items():
                print(f"--- {name} (ready: {container.ready})\n{container.log()[-3000:]}")


async def served_by(client, service, target):
    async def there():
        try:
            answer = await client.submit(service, b"hello", deadline=30)
        except RequestError:
            return False
        assert answer.payload == b"hello"
        return answer.target == target

    await eventually(there, TIMEOUT)


async def test_requests_are_served_and_replicas_move_through_each_eaps_api_server(tmp_path):
    async with deployed(tmp_path) as whole, whole.client("eap-1") as first, whole.client("eap-2") as second:
        pids = {
            name: each.process.pid for name, each in whole.containers().items() if "kais/service" not in each.labels
        }
        status = await whole.status()
        assert [[node["name"] for node in eap["nodes"]] for eap in status["eaps"]] == [["node-1"], ["node-2"]]
        assert (await first.submit("echo", b"hello", deadline=60)).payload == b"hello"

        # Strangers stay out, by default.
        async with whole.client("eap-1", token="wrong") as stranger:
            with pytest.raises(RequestError, match="UNAUTHENTICATED"):
                await stranger.submit("echo", deadline=30)
        for certs in (None, whole.out / "certs/_any-node"):
            with pytest.raises(KaisError):
                await whole.status(certs=certs)

        # New services come from the ConfigMap. Demand alone places `large`, and each eAP uses the other's node.
        await whole.rewrite(CLUSTER + LARGE + WIDE)
        await whole.start_in_the_cloud(CLUSTER + LARGE, "large")
        await served_by(first, "large", "node-2")
        await served_by(second, "wide", "node-1")
        assert await whole.serving("eap-2", "large") and not await whole.serving("eap-1", "large")

        # An evicted replica is replaced.
        [evicted, *_] = await whole.serving("eap-1", "wide")
        eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": evicted}}
        await whole.rigs["eap-1"].admin.call("POST", whole.rigs["eap-1"].replica_path(evicted) + "/eviction", eviction)

        async def renewed(service, old):
            now = await whole.serving("eap-1", service) | await whole.serving("eap-2", service)
            return now and not now & old

        await eventually(lambda: renewed("wide", {evicted}), TIMEOUT)

        # A changed service's replicas are drained and replaced under load, and no request is lost.
        old = await whole.serving("eap-1", "echo") | await whole.serving("eap-2", "echo")
        await whole.rewrite((changed := CLUSTER.replace("20ms", "30ms")) + LARGE + WIDE)
        outcomes = Counter()
        async with asyncio.timeout(TIMEOUT):
            while not await renewed("echo", old):
                receipts = await asyncio.gather(*(each.measure("echo", deadline=60) for each in (first, second)))
                outcomes.update(receipt.outcome for receipt in receipts)
        assert list(outcomes) == ["on_time"]

        async def explained():
            events = [*await whole.rigs["eap-1"].events(), *await whole.rigs["eap-2"].events()]
            return any(e["reason"] == "ReplicaRemoved" and "its service has changed" in e["message"] for e in events)

        await eventually(explained)

        # A bad file is refused, and the last good one stays.
        await whole.rewrite(changed.replace("200Mi", "200m"))

        async def refused():
            return any("did you mean '200Mi'" in problem for problem in (await whole.status())["problems"])

        await eventually(refused, TIMEOUT)
        await served_by(first, "large", "node-2")
        assert pids.items() <= {name: each.process.pid for name, each in whole.containers().items()}.items()
        assert not [call for rig in whole.rigs.values() for call in rig.gate.calls if call.status == 403]
