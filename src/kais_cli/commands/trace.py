"""`kais trace` converts and generates traces."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer

from kais.errors import InputError
from kais_cli.options import MeasuredRun, Seed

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


class Dates(StrEnum):
    """Says how to read an ambiguous date."""

    DAY_FIRST = "day-first"
    MONTH_FIRST = "month-first"


def _column(role: str, holds: str) -> typer.models.OptionInfo:
    return typer.Option(f"--{role}", metavar="COLUMN", help=f"The column of {holds}, by name or by number from 1.")


@trace.command()
def convert(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The recording: CSV, gzipped or not.")],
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
) -> None:
    """Turn a recording into a trace. Alibaba's batch_task and GenAI tables and Azure's LLM traces are recognised.

    Example: kais trace convert access.csv --cluster cluster.yaml --time ts --service route --out trace.csv
    """
    from kais.text import counted, hint
    from kais.traces import convert as conversion
    from kais.traces.cells import TIME_UNITS, DateOrder
    from kais.traces.recordings import Layout, read_recording

    if as_recorded and (load, rate) != (None, None):
        raise InputError("--as-recorded keeps the recording's own pace, so it takes neither --load nor --rate")
    if time_unit and time_unit not in TIME_UNITS:
        raise InputError(f"--time-unit: {hint(time_unit, TIME_UNITS)}")
    cluster = _cluster(cluster_file, measured, out, file)
    unit, order = TIME_UNITS.get(time_unit or ""), cast(DateOrder | None, dates)
    recording = read_recording(file, Layout(time, service, deadline, work, eap, unit, order))
    typer.echo(f"{file}: read {counted(len(recording.requests), 'row')} as {recording.format}", err=True)
    if as_recorded:
        _save(conversion.as_recorded(recording, cluster, seconds, seed), cluster, out)
    else:
        _save(conversion.convert(recording, cluster, _load(load, rate), seconds, seed, rate), cluster, out)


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
) -> None:
    """Make a seeded workload.

    Example: kais trace generate --cluster cluster.yaml --pattern p1 --seconds 60 --out trace.csv
    """
    from kais.traces import generate as generation

    cluster = _cluster(cluster_file, measured, out)
    _save(generation.generate(cluster, pattern, _load(load, rate), seconds, seed, rate), cluster, out)


def _load(load: float | None, rate: float | None) -> float:
    if load is not None and rate is not None:
        raise InputError("--load and --rate both set how much traffic there is; give one")
    return 0.9 if load is None else load


def _cluster(cluster_file: Path, measured: Path | None, out: Path, *others: Path) -> "Cluster":
    from kais.cluster.file import load_cluster
    from kais.runs.measured import read_profiles, with_profiles

    if out.resolve() in (path.resolve() for path in (cluster_file, *others)):
        raise InputError(f"{out}: is also an input, and would be lost; choose another --out")
    return with_profiles(load_cluster(cluster_file), read_profiles(measured) if measured else {})


def _save(requests: "Trace", cluster: "Cluster", out: Path) -> None:
    from kais.traces.file import save_trace
    from kais.traces.load import describe_trace

    if not len(requests):
        raise InputError("no request arrives in so short a time; raise --seconds or --load")
    save_trace(requests, cluster, out)
    typer.echo(f"Wrote {out}: {describe_trace(cluster, requests)}", err=not out.is_file())
