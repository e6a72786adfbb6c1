"""`kais import` writes a cluster file from a Compose file or from Kubernetes Deployments."""

from pathlib import Path
from typing import Annotated

import typer

from kais.errors import InputError
from kais_cli.options import check_not_an_input


def import_(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Compose files, or Kubernetes manifests.")],
    out: Annotated[Path, typer.Option("--out", metavar="CLUSTER", help="The cluster file to write.")],
    force: Annotated[bool, typer.Option("--force", help="Replace it if it exists.")] = False,
) -> None:
    """Write a cluster file from a Compose file or Kubernetes Deployments, and list all that it could not carry over.

    Example: kais import compose.yaml --out cluster.yaml
    """
    from kais.storage import write_atomically
    from kais.text import counted
    from kais_cli.importing.files import read_files

    check_not_an_input(out, *files)
    if out.is_file() and out.stat().st_size and not force:
        raise InputError(f"{out}: exists already; choose another name, or pass --force")
    draft = read_files(files, out.parent)
    write_atomically(out, draft.text())
    print(f"{out}: {counted(len(draft.services), 'service')}: {', '.join(draft.services)}")
    print("\n".join(draft.report()))
