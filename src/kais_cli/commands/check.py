"""`kais check` validates a cluster file and a trace."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from kais.errors import InputError


def check(
    cluster_file: Annotated[Path, typer.Argument(metavar="CLUSTER", help="The cluster file.")] = Path("cluster.yaml"),
    trace_file: Annotated[Path | None, typer.Argument(metavar="[TRACE]", help="A trace to check against it.")] = None,
    strict: Annotated[bool, typer.Option("--strict", help="Fail on warnings too.")] = False,
) -> None:
    """Check a cluster file, and warn of what will hurt.

    Example: kais check cluster.yaml
    """
    from kais.cluster.advice import warnings
    from kais.cluster.file import parse_cluster, read_cluster_text
    from kais.text import counted

    text = read_cluster_text(cluster_file)
    cluster = parse_cluster(text, str(cluster_file), cluster_file.parent)
    found = warnings(cluster, text, str(cluster_file))
    for warning in found:
        print(f"warning: {warning}", file=sys.stderr)
    if found and strict:
        raise InputError(f"{cluster_file}: {counted(len(found), 'warning')}, and --strict allows none")
    cores, memory = sum(node.cpu for node in cluster.nodes), sum(node.memory for node in cluster.nodes)
    print(
        f"{cluster_file} is valid{', with ' + counted(len(found), 'warning') if found else ''}: "
        f"{counted(len(cluster.services), 'service')}, {counted(len(cluster.eaps), 'eAP')}, "
        f"{counted(len(cluster.nodes), 'node')} with {cores:g} core{'s' * (cores != 1)} "
        f"and {memory / 2**30:,.1f} GiB in all"
        f"{'' if cluster.has_cloud else ', and no cloud'}"
    )
    if trace_file:
        from kais.traces.file import load_trace
        from kais.traces.load import describe_trace

        print(f"{trace_file} is valid: {describe_trace(cluster, load_trace(trace_file, cluster))}")
