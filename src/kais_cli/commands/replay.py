"""`kais replay` sends a trace to a live cluster."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from kais.errors import InputError
from kais_cli import options

if TYPE_CHECKING:
    from kais.cluster.model import Cluster
    from kais_cli.replay.load_generator import Sample


def replay(
    cluster: options.ClusterFile,
    trace: options.TraceFile,
    out: options.OutFolder,
    state: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A running cluster's state folder. Without it, one is started.")
    ] = None,
    policy: Annotated[str | None, typer.Option(metavar="NAME", help="As for `kais up`. The default is kais.")] = None,
    model: options.ModelFile = None,
    dispatch: options.DispatchName = None,
    orchestrate: options.OrchestrateName = None,
    dequeue: options.DequeueName = None,
    data: Annotated[
        list[str] | None, typer.Option(metavar="SERVICE=TEXT|@FILE", help="What to send to a service. Repeatable.")
    ] = None,
    path: Annotated[
        list[str] | None, typer.Option(metavar="SERVICE=PATH", help="Its HTTP path or gRPC method. Repeatable.")
    ] = None,
    backend: options.Backend = "process",
    backend_option: options.BackendOptions = None,
    nodes_per_process: options.NodesPerProcess = None,
) -> None:
    """Send a trace to a live cluster in real time, and write the run's folder.

    Example: kais replay cluster.yaml trace.csv --policy heuristic --out run
    """
    from kais import logs
    from kais.cluster.file import load_cluster
    from kais.policies.catalogue import resolve
    from kais.runs.folder import write_run
    from kais.runs.terminal import print_summary
    from kais.storage import check_folder
    from kais.traces.file import load_trace
    from kais_cli.replay.session import replay_live
    from kais_cli.testbed.supervisor import Settings

    logs.configure("warning")
    loaded = load_cluster(cluster)
    requests, samples = load_trace(trace, loaded), _samples(loaded, data or [], path or [])
    check_folder(out)
    if state:
        _require_policy(state, policy, (dispatch, orchestrate, dequeue), model)
    settings = Settings(
        resolve(policy or "kais", dispatch, orchestrate, dequeue),
        model,
        backend=backend,
        backend_options=tuple(backend_option or ()),
        nodes_per_process=nodes_per_process,
    )
    print_summary(write_run(replay_live(loaded, requests, state or settings, samples), out))
    print(f"\nReport: {out / 'report.html'}")


def _require_policy(state: Path, policy: str | None, parts: tuple[str | None, ...], model: Path | None) -> None:
    """A running cluster keeps its own, so asking for another is a mistake."""
    from kais.policies.catalogue import resolve
    from kais_cli.deploy.endpoints import read_endpoints
    from kais_cli.status.client import fetch_status

    if model:
        raise InputError("--model: a running cluster keeps its own. `kais model promote` gives it another")
    running = fetch_status(read_endpoints(state))["policy"]
    if (asked := resolve(policy or running, *parts).name) != running:
        raise InputError(f"the cluster at {state} runs the policy {running}, not {asked}")


def _samples(cluster: "Cluster", data: list[str], paths: list[str]) -> "dict[str, Sample]":
    from kais_cli.replay.load_generator import Sample

    bodies, routes = _by_service(cluster, "--data", data), _by_service(cluster, "--path", paths)
    samples = {}
    for service in cluster.services:
        body = bodies.get(service.name)
        try:
            payload = (
                None if body is None else Path(body[1:]).read_bytes() if body.startswith("@") else os.fsencode(body)
            )
        except OSError as error:
            raise InputError(f"--data: cannot read {error.filename}: {error.strerror}") from error
        samples[service.name] = Sample(payload, routes.get(service.name, ""))
    return samples


def _by_service(cluster: "Cluster", flag: str, given: list[str]) -> dict[str, str]:
    from kais.text import hint, quoted

    found = {}
    for name, equals, value in (each.partition("=") for each in given):
        if not equals or name not in cluster.service_index:
            raise InputError(f"{flag} takes SERVICE=VALUE, not {quoted(name)}; {hint(name, cluster.service_index)}")
        found[name] = value
    return found
