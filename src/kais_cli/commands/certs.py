"""`kais certs` makes a cluster's certificates."""

from typing import Annotated

import typer

from kais_cli.options import ClusterFile, OutFolder


def certs(
    cluster: ClusterFile,
    out: OutFolder,
    name: Annotated[
        list[str] | None,
        typer.Option("--name", metavar="HOST", help="A host name or address of an eAP or the dashboard."),
    ] = None,
    days: Annotated[int, typer.Option(min=1, max=3650, help="How long the certificates last.")] = 365,
    any_node: Annotated[
        bool, typer.Option("--any-node", help="Also make one certificate that any node may use, as in a DaemonSet.")
    ] = False,
) -> None:
    """Make each host's certificate and the clients' token. Run it again to renew them; services need no restart.

    Example: kais certs cluster.yaml --out certs --name edge.example.com
    """
    from kais.cluster.file import load_cluster
    from kais.security.certificates import issue_all

    for folder in issue_all(load_cluster(cluster), out, name or (), days, any_node):
        print(folder)
