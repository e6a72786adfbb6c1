"""`kais up` runs a cluster on this machine."""

import sys
from typing import Annotated

import typer

from kais_cli import options


def up(
    cluster: options.ClusterFile,
    state: options.StateFolder = options.DEFAULT_STATE,
    port: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=0,
            max=65535,
            help="The first port of the listeners and the dashboard, which follow one another. 0 takes free ports.",
        ),
    ] = None,
    backend: options.Backend = "process",
    backend_option: options.BackendOptions = None,
    nodes_per_process: options.NodesPerProcess = None,
    tls: Annotated[bool, typer.Option("--tls", help="Use mutual TLS between the services.")] = False,
    policy: options.PolicyName = "kais",
    model: options.ModelFile = None,
    dispatch: options.DispatchName = None,
    orchestrate: options.OrchestrateName = None,
    dequeue: options.DequeueName = None,
    learn_every: options.LearnEvery = "10m",
    log_level: options.LogLevel = options.Level.INFO,
    json_logs: options.JsonLogs = False,
    access_log: options.AccessLog = False,
    otlp_endpoint: options.OtlpEndpoint = None,
) -> None:
    """Run a cluster on this machine, until Ctrl-C.

    Example: kais up cluster.yaml --policy heuristic
    """
    import asyncio

    from kais import logs
    from kais.cluster.file import load_cluster
    from kais.policies.catalogue import resolve
    from kais_cli.progress import ProgressLine
    from kais_cli.running import run_until_signal
    from kais_cli.testbed.supervisor import Settings, Testbed

    logs.configure("info", json_logs)
    options.learning_period(learn_every)
    passed_on = (f"--learn-every={learn_every}", f"--log-level={log_level}", *["--json-logs"] * json_logs)
    passed_on += tuple(options.telemetry_flags(access_log, otlp_endpoint, runs_here=True))
    chosen, progress = resolve(policy, dispatch, orchestrate, dequeue), ProgressLine()
    watch = cluster if cluster.is_file() else None  # a pipe cannot be read again
    settings = Settings(
        chosen, model, port, watch, backend, tuple(backend_option or ()), nodes_per_process, tls, passed_on
    )
    loaded = load_cluster(cluster)

    async def run() -> None:
        async with Testbed(loaded, state, settings, progress) as testbed:
            print(f"{loaded.name} is up, with the policy {chosen.name}")
            for eap, listeners in testbed.endpoints["eaps"].items():
                print(f"  {eap}: gRPC {listeners['grpc']}, HTTP http://{listeners['http']}")
            print(f"  dashboard: {testbed.endpoints['dashboard']}\n  logs: {state / 'logs'}", flush=True)
            print("Ctrl-C stops it.", file=sys.stderr)
            await asyncio.Future()

    try:
        run_until_signal(run())
    finally:
        progress.clear()
