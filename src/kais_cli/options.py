"""Defines arguments and options that several commands share."""

import re
from enum import StrEnum, auto
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from kais.cluster.quantities import duration_option
from kais.errors import InputError
from kais.policies.catalogue import DEQUEUE, DISPATCH, ORCHESTRATE, PRESETS
from kais.text import quoted

DEFAULT_STATE = Path(".kais")

ClusterFile = Annotated[Path, typer.Argument(metavar="CLUSTER", help="The cluster file.")]
TraceFile = Annotated[Path, typer.Argument(metavar="TRACE", help="The trace file.")]
OutFolder = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder to write to.")]
StateFolder = Annotated[Path, typer.Option("--state", metavar="DIR", help="The live cluster's state folder.")]
Seed = Annotated[int, typer.Option("--seed", min=0, help="The same seed gives the same result.")]
PolicyName = Annotated[str, typer.Option("--policy", metavar="NAME", help=f"One of: {', '.join(PRESETS)}.")]
ModelFile = Annotated[
    Path | None, typer.Option("--model", metavar="MODEL", help="A trained model, in place of the shipped one.")
]
DispatchName = Annotated[
    str | None, typer.Option("--dispatch", metavar="NAME", help=f"Replace the dispatch: {', '.join(DISPATCH)}.")
]
OrchestrateName = Annotated[
    str | None,
    typer.Option("--orchestrate", metavar="NAME", help=f"Replace the orchestration: {', '.join(ORCHESTRATE)}."),
]
DequeueName = Annotated[
    str | None, typer.Option("--dequeue", metavar="NAME", help=f"Replace the dequeue strategy: {', '.join(DEQUEUE)}.")
]
MeasuredRun = Annotated[
    Path | None,
    typer.Option("--measured", metavar="DIR", help="A state folder or a live run's, for real services' run times."),
]
Since = Annotated[
    str | None, typer.Option("--since", metavar="TIME", help="Only so far back, such as 24h.  [default: all]")
]
TrainerAddress = Annotated[
    str | None, typer.Option("--to", metavar="HOST:PORT", help="The trainer, in place of --state.")
]
TrainerCertificates = Annotated[
    Path | None, typer.Option("--certs", metavar="DIR", help="With --to: the operator's or the cloud's certificate.")
]


class Level(StrEnum):
    """Says how much is logged."""

    DEBUG = auto()
    INFO = auto()
    WARNING = auto()


Backend = Annotated[str, typer.Option("--backend", metavar="NAME", help="Where replicas run: process or docker.")]
BackendOptions = Annotated[
    list[str] | None, typer.Option("--backend-option", metavar="KEY=VALUE", help="For the back end. Repeatable.")
]
NodesPerProcess = Annotated[
    int | None,
    typer.Option("--nodes-per-process", metavar="N", min=1, help="By default 1, and 8 in a cluster of over 12 nodes."),
]
LearnEvery = Annotated[
    str, typer.Option("--learn-every", metavar="TIME", help="The trainer's round of learning. 0s for none.")
]
LogLevel = Annotated[Level, typer.Option("--log-level", help="At debug, each request has a line at each tier.")]
JsonLogs = Annotated[bool, typer.Option("--json-logs", help="Write logs as JSON.")]
AccessLog = Annotated[bool, typer.Option("--access-log", help="Dispatchers write a line of JSON for each request.")]
OtlpEndpoint = Annotated[
    str | None, typer.Option("--otlp-endpoint", metavar="URL", help="An OpenTelemetry collector, for requests' spans.")
]


def learning_period(text: str) -> float:
    return duration_option("--learn-every", text)


def telemetry_flags(access_log: bool, otlp_endpoint: str | None, runs_here: bool = False) -> list[str]:
    """Check them, and give them as `kais serve` takes them."""
    if otlp_endpoint and not re.fullmatch(r"https?://[\w.:\[\]-]+(/[\w./~%-]*)?", otlp_endpoint):
        raise InputError(f"--otlp-endpoint: {quoted(otlp_endpoint)} is not a URL, such as http://collector:4318")
    if otlp_endpoint and runs_here and not (find_spec("opentelemetry") and find_spec("opentelemetry.exporter")):
        raise InputError("--otlp-endpoint needs the extra `otel`: pip install 'kais[otel]'")
    return [*["--access-log"] * access_log, *([f"--otlp-endpoint={otlp_endpoint}"] if otlp_endpoint else [])]


def check_not_an_input(out: Path, *inputs: Path) -> None:
    if any(
        out.samefile(path) if out.exists() and path.exists() else out.resolve() == path.resolve() for path in inputs
    ):
        raise InputError(f"{out}: is also an input, and would be lost; choose another --out")
