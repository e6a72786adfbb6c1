"""`kais manifests` writes Kubernetes manifests."""

import re
import sys
from typing import Annotated

import typer

from kais.errors import InputError
from kais.text import hint, quoted
from kais_cli.options import (
    AccessLog,
    ClusterFile,
    DequeueName,
    DispatchName,
    OrchestrateName,
    OtlpEndpoint,
    OutFolder,
    PolicyName,
    telemetry_flags,
)
from kais_orchestrator.backends.kubernetes.names import IMAGE, NAMESPACE, SLIM_IMAGE, check_namespace

LONGEST_FILE = 200_000  # bytes, as `kubectl apply` copies the ConfigMap into an annotation of at most 256 KiB


def manifests(
    cluster: ClusterFile,
    out: OutFolder,
    image: Annotated[str, typer.Option(metavar="NAME", help="The Dockerfile's `full` image.")] = IMAGE,
    slim_image: Annotated[str, typer.Option(metavar="NAME", help="Its `slim` image.")] = SLIM_IMAGE,
    namespace: Annotated[str, typer.Option(metavar="NAME", help="Replicas go in NAME-replicas.")] = NAMESPACE,
    address: Annotated[
        list[str] | None,
        typer.Option(metavar="HOST=ADDRESS", help="With a Kubernetes cluster for each eAP: one of its machines."),
    ] = None,
    name: Annotated[
        list[str] | None,
        typer.Option(metavar="HOST", help="A further host name or address by which clients reach the eAPs."),
    ] = None,
    secrets: Annotated[bool, typer.Option(help="Make or renew the certificates, and write their Secrets.")] = True,
    policy: PolicyName = "kais",
    dispatch: DispatchName = None,
    orchestrate: OrchestrateName = None,
    dequeue: DequeueName = None,
    access_log: AccessLog = False,
    otlp_endpoint: OtlpEndpoint = None,
) -> None:
    """Write Kubernetes manifests: a kustomize base, and overlays for one cluster or for one at each eAP.

    Example: kais manifests cluster.yaml --out manifests --image example.com/kais:1 --slim-image example.com/kais-slim:1
    """
    from kais.cluster.fields import IMAGE_NAME
    from kais.cluster.file import parse_cluster, read_cluster_text
    from kais.cluster.model import CLOUD_NAME
    from kais.policies.catalogue import resolve
    from kais.storage import check_folder, write_atomically
    from kais_cli.deploy.manifests.objects import Installation
    from kais_cli.deploy.manifests.tree import render, write_endpoints, write_secrets
    from kais_cli.serve.policy import starting_model

    text = read_cluster_text(cluster)
    parsed = parse_cluster(text, str(cluster), cluster.parent)
    for service in parse_cluster(text).services:  # with no folder, so that relative paths stay relative
        if relative := [volume.source for volume in service.volumes if not volume.source.startswith("/")]:
            raise InputError(
                f"{cluster}: {service.name}: {quoted(relative[0])} must be a folder's full path on the node"
            )
    if len(text.encode()) > LONGEST_FILE:
        raise InputError(f"{cluster}: is over the 200 kB that kubectl takes; leave out the nodes, which are discovered")
    for flag, given in (("--image", image), ("--slim-image", slim_image)):
        if not re.fullmatch(IMAGE_NAME, given):
            raise InputError(f"{flag}: {quoted(given)} is not an image's name, such as example.com/kais:1")
    starting_model(resolve(policy, dispatch, orchestrate, dequeue), parsed, None)  # refuse now what every Pod would
    parts = {"policy": policy, "dispatch": dispatch, "orchestrate": orchestrate, "dequeue": dequeue}
    flags = [f"--{part}={choice}" for part, choice in parts.items() if choice]
    addresses = _addresses(address or [], [*parsed.eaps, CLOUD_NAME] if parsed.has_cloud else list(parsed.eaps))
    if addresses:
        addresses.setdefault(CLOUD_NAME, addresses[parsed.eaps[0]])
    telemetry = telemetry_flags(access_log, otlp_endpoint)
    plan = Installation(parsed, text, check_namespace(namespace), image, slim_image, addresses, flags, telemetry)

    check_folder(out)
    if secrets:
        write_secrets(plan, out, name or ())
    for path, content in render(plan).items():
        write_atomically(out / path, content)
    if parsed.has_cloud:
        (out / "overlays/multi" / CLOUD_NAME / "context").unlink(missing_ok=True)
    if addresses:
        write_endpoints(plan, out)
    print(out / "overlays" / ("multi" if addresses else "single"))
    if not addresses:
        print(f"{out / 'overlays/multi'} has placeholders until --address says where each cluster is", file=sys.stderr)


def _addresses(given: list[str], hosts: list[str]) -> dict[str, str]:
    addresses = {}
    for text in given:
        host, _, address = text.partition("=")
        if not re.fullmatch(r"[A-Za-z0-9]([A-Za-z0-9.-]{0,251}[A-Za-z0-9])?", address):
            raise InputError(f"--address: {quoted(text)} is not like eap-1=10.0.1.2; leave out any scheme and port")
        if host not in hosts:
            raise InputError(f"--address: there is no eAP {quoted(host)}; {hint(host, hosts)}")
        addresses[host] = address
    if addresses and (missing := [host for host in hosts if host not in addresses]):
        raise InputError(f"--address: is missing for {', '.join(missing)}")
    return addresses
