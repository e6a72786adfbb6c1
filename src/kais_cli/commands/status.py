"""`kais status` shows a live cluster."""

from pathlib import Path
from typing import Annotated

import typer

from kais_cli import options


def status(
    state: options.StateFolder = options.DEFAULT_STATE,
    as_json: Annotated[bool, typer.Option("--json", help="Print all of it, as JSON.")] = False,
    to: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="An orchestrator's address, in place of --state.")
    ] = None,
    certs: Annotated[Path | None, typer.Option(metavar="DIR", help="With --to: the operator's certificate.")] = None,
) -> None:
    """Show a live cluster's nodes, replicas, queues, policy and models.

    Example: kais status --state .kais
    """
    import json

    from kais_cli.deploy.endpoints import read_endpoints
    from kais_cli.status.client import fetch_status
    from kais_cli.status.terminal import describe

    found = fetch_status({"orchestrator": to, "certs": certs} if to else read_endpoints(state))
    print(json.dumps(found, indent=2) if as_json else describe(found))
