"""Options that the live commands share."""

from enum import StrEnum, auto
from typing import Annotated

import typer

from kais.cluster.quantities import duration_option


class Level(StrEnum):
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
