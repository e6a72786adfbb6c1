"""`kais compose` writes a Compose file."""

import os
import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from kais.errors import InputError
from kais_cli.options import (
    AccessLog,
    ClusterFile,
    DequeueName,
    DispatchName,
    OrchestrateName,
    OtlpEndpoint,
    PolicyName,
    check_not_an_input,
    telemetry_flags,
)


def compose(
    cluster: ClusterFile,
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help="The Compose file to write.")],
    build: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A checkout of KaiS to build the images from. Without it, they must exist."),
    ] = None,
    port: Annotated[
        int | None, typer.Option(min=0, max=65535, metavar="N", help="The first port to publish; 0 takes free ones.")
    ] = None,
    policy: PolicyName = "kais",
    dispatch: DispatchName = None,
    orchestrate: OrchestrateName = None,
    dequeue: DequeueName = None,
    access_log: AccessLog = False,
    otlp_endpoint: OtlpEndpoint = None,
) -> None:
    """Write a Compose file that runs the cluster on one Docker engine. It carries the cluster file within it.

    Example: kais compose cluster.yaml --build . --out testbed/compose.yaml
    """
    from kais.cluster.file import load_cluster
    from kais.policies.catalogue import resolve
    from kais.storage import write_atomically
    from kais_cli.deploy.compose.file import dump_project
    from kais_cli.deploy.compose.project import Project
    from kais_cli.deploy.omissions import omissions
    from kais_cli.serve.policy import starting_model

    loaded, chosen = load_cluster(cluster), resolve(policy, dispatch, orchestrate, dequeue)
    check_not_an_input(out, cluster)
    starting_model(chosen, loaded, None)  # refuse now what every container would
    if build and not ((build / "Dockerfile").is_file() and (build / "src/kais").is_dir()):
        raise InputError(f"--build: {build} is not a checkout of KaiS")
    source = os.path.relpath(build.resolve(), out.resolve().parent) if build else None
    project = Project(loaded, chosen, port, source, telemetry_flags(access_log, otlp_endpoint))
    write_atomically(out, dump_project(project, shlex.join(["kais", *sys.argv[1:]])))
    for omission in omissions(loaded, "docker"):
        print(f"warning: {omission}", file=sys.stderr)
    print(out)
