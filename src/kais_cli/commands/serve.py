"""`kais serve` runs some of a cluster's services."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from kais.cluster.quantities import duration_option
from kais.errors import InputError
from kais_cli import options


def serve(
    roles: Annotated[
        list[str],
        typer.Argument(metavar="ROLE...", help="dispatcher, executor, monitor, encoder, orchestrator or trainer."),
    ],
    cluster: Annotated[Path, typer.Option("--cluster", metavar="FILE", help="The cluster file.")],
    host: Annotated[list[str], typer.Option("--host", metavar="NAME", help="An eAP, a node or cloud. Repeatable.")],
    directory: Annotated[Path, typer.Option("--directory", metavar="FILE", help="Where the other services are.")],
    eap: Annotated[str | None, typer.Option(metavar="NAME", help="The eAP of a node that is not in the file.")] = None,
    listen: Annotated[str, typer.Option(metavar="ADDRESS", help="The address to listen on.")] = "127.0.0.1",
    advertise: Annotated[str, typer.Option(metavar="ADDRESS", help="How the others reach this one.")] = "127.0.0.1",
    state: options.StateFolder = options.DEFAULT_STATE,
    certs: Annotated[
        list[Path] | None, typer.Option(metavar="DIR", help="The host's folder from `kais certs`, for each --host.")
    ] = None,
    insecure: Annotated[bool, typer.Option("--insecure", help="Listen beyond loopback without --certs.")] = False,
    open_doors: Annotated[bool, typer.Option("--open-doors", help="Clients need no TLS and no token.")] = False,
    impose_links: Annotated[
        bool, typer.Option("--impose-links", help="Emulate the file's links, pulls and start times.")
    ] = False,
    metrics_port: Annotated[
        int, typer.Option(metavar="N", min=0, max=65535, help="For /metrics, /readyz and /livez.")
    ] = 9100,
    watch: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The cluster file to follow, if not --cluster.")
    ] = None,
    backend: Annotated[str, typer.Option(metavar="NAME", help="process, docker or kubernetes.")] = "process",
    backend_option: options.BackendOptions = None,
    kubelet: Annotated[str | None, typer.Option(metavar="URL", help="Read the node's use from its kubelet.")] = None,
    policy: options.PolicyName = "kais",
    model: options.ModelFile = None,
    dispatch: options.DispatchName = None,
    orchestrate: options.OrchestrateName = None,
    dequeue: options.DequeueName = None,
    learn_every: options.LearnEvery = "10m",
    log_level: options.LogLevel = options.Level.INFO,
    json_logs: options.JsonLogs = False,
    shutdown_delay: Annotated[
        str, typer.Option(metavar="TIME", help="Serve on for so long after SIGTERM, while clients move elsewhere.")
    ] = "0s",
    seeds: Annotated[
        Path | None, typer.Option(metavar="DIR", help="What the orchestrator last said, for an empty --state.")
    ] = None,
    access_log: options.AccessLog = False,
    otlp_endpoint: options.OtlpEndpoint = None,
) -> None:
    """Run some of a cluster's services in this process. `kais up`, Compose and Kubernetes all start this.

    Example: kais serve monitor executor encoder --cluster cluster.yaml --host node-1 --directory directory.json
    """
    import uvloop

    from kais import logs
    from kais.policies.catalogue import resolve
    from kais.runtime.context import ServiceContext
    from kais.security.tls import Credentials
    from kais.state.last_good import LastGood
    from kais_cli.deploy.directory import load_directory
    from kais_cli.deploy.ports import PORTS
    from kais_cli.running import raise_file_limit
    from kais_cli.serve.backends import parse_options
    from kais_cli.serve.hosting import RoleOptions, host_services, with_host
    from kais_cli.serve.policy import starting_model

    logs.configure(log_level, json_logs, host[0] if len(host) == 1 else None)
    if certs and len(certs) != len(host):
        raise InputError("give --certs once for each --host, in the same order")
    options.telemetry_flags(access_log, otlp_endpoint, runs_here="dispatcher" in roles)
    last_good = LastGood(state, ".".join([*sorted(roles), host[0]]), seeds)
    loaded, listed = last_good.load(cluster), load_directory(directory)
    chosen = resolve(policy, dispatch, orchestrate, dequeue)
    start = starting_model(chosen, loaded, model)
    _prepare_state(state, must_write="trainer" in roles)
    contexts = [
        ServiceContext(
            with_host(loaded, name, eap),
            name,
            chosen,
            state,
            listed,
            credentials=Credentials(certs[place]) if certs else None,
            model=start,
            listen=listen,
            advertise=advertise,
            ports={role: port for role, port in PORTS.items() if (role, name) not in listed},
            use_measurements=not impose_links,
            insecure=insecure,
            open_listeners=open_doors,
            seeds=seeds,
            access_log=access_log,
            otlp_endpoint=otlp_endpoint,
        )
        for place, name in enumerate(host)
    ]
    settings, seconds = parse_options(backend_option or ()), options.learning_period(learn_every)
    delay = duration_option("--shutdown-delay", shutdown_delay)
    raise_file_limit()
    role_options = RoleOptions(
        metrics_port, watch or cluster, backend, settings, kubelet, seconds, impose_links, last_good, delay
    )
    uvloop.run(host_services(contexts, roles, role_options))


def _prepare_state(state: Path, must_write: bool) -> None:
    with suppress(OSError):
        state.mkdir(parents=True, exist_ok=True)
    if must_write and not (state.is_dir() and os.access(state, os.W_OK)):
        raise InputError(
            f"--state: the trainer keeps its models in {state}, where user {os.getuid()} cannot write. If that is a "
            f"folder of the machine, such as a hostPath volume, run `chown -R {os.getuid()} FOLDER` there"
        )
