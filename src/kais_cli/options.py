"""Defines arguments and options that several commands share."""

from enum import StrEnum, auto
from pathlib import Path
from typing import Annotated

import typer

from kais.cluster.quantities import duration_option
from kais.policies.catalogue import DEQUEUE, DISPATCH, ORCHESTRATE, PRESETS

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
    typer.Option("--measured", metavar="DIR", help="A live run's folder, for real services' run times and sizes."),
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


def learning_period(text: str) -> float:
    return 0.0 if text == "0" else duration_option("--learn-every", text)
