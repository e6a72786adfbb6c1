"""`kais trace` converts, generates and exports traces."""

from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer

from kais.errors import InputError
from kais_cli import options
from kais_cli.options import MeasuredRun, Seed, check_not_an_input

if TYPE_CHECKING:
    from kais.cluster.model import Cluster
    from kais.traces.trace import Trace

trace = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="Make traces of requests.\n\nExample: kais trace generate --cluster cluster.yaml --out trace.csv",
)

ForCluster = Annotated[Path, typer.Option("--cluster", metavar="CLUSTER", help="The cluster file that it is for.")]
OutTrace = Annotated[Path, typer.Option("--out", metavar="TRACE", help="The trace file to write.")]
Load = Annotated[float | None, typer.Option(help="The share of the edge's CPU to ask for.  [default: 0.9]")]
Rate = Annotated[float | None, typer.Option(help="Requests a second, in place of a load.")]
Seconds = Annotated[float | None, typer.Option(help="The trace's length.  [default: 12 frames]")]
OwnDeadlines = Annotated[
    bool, typer.Option("--own-deadlines", help="Take each service's `deadline` from the cluster file, and draw none.")
]


class Dates(StrEnum):
    """Says how to read an ambiguous date."""

    DAY_FIRST = "day-first"
    MONTH_FIRST = "month-first"


def _column(role: str, holds: str) -> typer.models.OptionInfo:
    return typer.Option(f"--{role}", metavar="COLUMN", help=f"The column of {holds}, by name or by number from 1.")


@trace.command()
def convert(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="The recording: CSV, JSON Lines or an access log, gzipped or not.")
    ],
    cluster_file: ForCluster,
    out: OutTrace,
    load: Load = None,
    rate: Rate = None,
    seconds: Seconds = None,
    as_recorded: Annotated[
        bool, typer.Option("--as-recorded", help="Keep each request once, at its own time, whatever load that gives.")
    ] = False,
    time: Annotated[str | None, _column("time", "arrival times or dates")] = None,
    service: Annotated[str | None, _column("service", "services, or other kinds of request")] = None,
    deadline: Annotated[str | None, _column("deadline", "deadlines, counted from arrival")] = None,
    work: Annotated[str | None, _column("work", "run times, or other sizes")] = None,
    eap: Annotated[str | None, _column("eap", "sites, for --as-recorded")] = None,
    time_unit: Annotated[
        str | None, typer.Option(metavar="UNIT", help="Of plain times and deadlines: s, ms, us or ns. Or d, of times.")
    ] = None,
    dates: Annotated[Dates | None, typer.Option(help="How to read 01/02/2024.")] = None,
    seed: Seed = 0,
    measured: MeasuredRun = None,
    route: Annotated[str | None, _column("route", "paths or URLs")] = None,
    payload: Annotated[str | None, _column("payload", "requests' sizes")] = None,
    answer: Annotated[str | None, _column("answer", "answers' sizes")] = None,
    mapped: Annotated[
        list[str] | None,
        typer.Option(
            "--map", metavar="PATTERN=SERVICE", help="Send kinds or routes such as '/v1/*' there. Repeatable."
        ),
    ] = None,
    own_deadlines: OwnDeadlines = False,
) -> None:
    """Turn a recording into a trace: an access log, JSON Lines, CSV, JMeter's or k6's results, or a public trace.

    Example: kais trace convert access.log --cluster cluster.yaml --as-recorded --own-deadlines --out trace.csv
    """
    from kais.text import counted, hint
    from kais.traces import convert as conversion
    from kais.traces.cells import TIME_UNITS, DateOrder
    from kais.traces.mapping import describe_mapping, remapped
    from kais.traces.recordings import Layout, read_recording

    if as_recorded and (load, rate) != (None, None):
        raise InputError("--as-recorded keeps the recording's own pace, so it takes neither --load nor --rate")
    if time_unit and time_unit not in TIME_UNITS:
        raise InputError(f"--time-unit: {hint(time_unit, TIME_UNITS)}")
    cluster = _cluster(cluster_file, measured, out, file)
    unit, order = TIME_UNITS.get(time_unit or ""), cast(DateOrder | None, dates)
    layout = Layout(time, service, deadline, work, eap, unit, order, route, payload, answer, seed=seed)
    recording = read_recording(file, layout)
    told = [f"{file}: read {counted(len(recording.requests), 'request')} as {recording.format}", *recording.columns]
    recording = remapped(recording, mapped, cluster) if mapped else recording
    typer.echo("\n  ".join([*told, *describe_mapping(recording, cluster)]), err=True)
    if as_recorded:
        requests = conversion.as_recorded(recording, cluster, seconds, seed, own_deadlines)
    else:
        requests = conversion.convert(recording, cluster, _load(load, rate), seconds, seed, rate, own_deadlines)
    if any(request.deadline is None for request in recording.requests):
        _tell_deadlines("Deadlines that the recording lacks", cluster, own_deadlines)
    _save(requests, cluster, out)


@trace.command()
def generate(
    cluster_file: ForCluster,
    out: OutTrace,
    pattern: Annotated[
        str, typer.Option(metavar="NAME", help="mixed, steady, p1, p2, p3 or p4; or several in turn, as in p1,p4.")
    ] = "mixed",
    load: Load = None,
    rate: Rate = None,
    seconds: Seconds = None,
    seed: Seed = 0,
    measured: MeasuredRun = None,
    own_deadlines: OwnDeadlines = False,
) -> None:
    """Make a seeded workload.

    Example: kais trace generate --cluster cluster.yaml --pattern p1 --seconds 60 --out trace.csv
    """
    from kais.traces import generate as generation

    cluster = _cluster(cluster_file, measured, out)
    requests = generation.generate(cluster, pattern, _load(load, rate), seconds, seed, rate)
    if own_deadlines:
        requests = replace(requests, deadline=generation.file_deadlines(cluster, requests.service))
    _save(requests, cluster, out)
    _tell_deadlines("Deadlines", cluster, own_deadlines)


@trace.command()
def export(
    out: OutTrace,
    state: options.StateFolder = options.DEFAULT_STATE,
    since: options.Since = None,
    cluster_out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Also write the cluster, with its nodes and all that was measured."),
    ] = None,
    to: options.TrainerAddress = None,
    certs: options.TrainerCertificates = None,
) -> None:
    """Write the traffic that a cluster served, running or stopped, as a trace.

    Example: kais trace export --state .kais --since 24h --out served.csv
    """
    from kais.cluster.dump import dump_cluster
    from kais.cluster.rules import with_valid_placement
    from kais.storage import write_atomically
    from kais_cli.history import as_measured_in, recorded_run

    if cluster_out:
        check_not_an_input(cluster_out, out)
    run = recorded_run(state, since, to, certs)
    _save(run.trace, run.cluster, out, measured=True)
    if cluster_out:
        write_atomically(cluster_out, dump_cluster(with_valid_placement(as_measured_in(run, run.cluster))), 0o600)
        typer.echo(f"Wrote {cluster_out}", err=not out.is_file())


def _tell_deadlines(which: str, cluster: "Cluster", own: bool) -> None:
    if own or not any(service.profile for service in cluster.services):
        typer.echo(f"{which} are the cluster file's.", err=True)
        return
    others = "" if all(service.profile for service in cluster.services) else ", where those are known"
    typer.echo(f"{which} are drawn from the run times{others}. --own-deadlines takes the cluster file's.", err=True)


def _load(load: float | None, rate: float | None) -> float:
    if load is not None and rate is not None:
        raise InputError("--load and --rate both set how much traffic there is; give one")
    return 0.9 if load is None else load


def _cluster(cluster_file: Path, measured: Path | None, out: Path, *others: Path) -> "Cluster":
    from kais.cluster.file import load_cluster

    check_not_an_input(out, cluster_file, *others)
    if not measured:
        return load_cluster(cluster_file)
    from kais_cli.history import measured_cluster

    return measured_cluster(load_cluster(cluster_file), measured, complete=False)


def _save(requests: "Trace", cluster: "Cluster", out: Path, measured: bool = False) -> None:
    from kais.traces.file import save_trace
    from kais.traces.load import describe_trace

    if not len(requests):
        raise InputError("no request arrives in so short a time; raise --seconds or --load")
    save_trace(requests, cluster, out, measured)
    typer.echo(f"Wrote {out}: {describe_trace(cluster, requests)}", err=not out.is_file())
