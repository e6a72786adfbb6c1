"""Starts the command that was asked for, and turns errors into messages and exit codes."""

import keyword
import os
import pkgutil
import sys
from typing import Annotated

import typer

from kais.errors import InputError, KaisError

# Each command is the function, or the group of commands, of its own name in the module of its own name.
COMMANDS = (
    *("demo", "init", "import", "check"),
    *("up", "status", "submit", "replay", "report", "model"),
    *("simulate", "compare", "plan", "train", "trace", "experiment"),
    *("compose", "manifests", "certs", "serve"),
)


def build(wanted: str | None = None) -> typer.Typer:
    """Only the wanted command is loaded, where there is one."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_about)
    for name in [wanted] if wanted in COMMANDS else COMMANDS:
        spelled = f"{name}_" if keyword.iskeyword(name) else name
        command = pkgutil.resolve_name(f"kais_cli.commands.{spelled}:{spelled}")
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"kais {version('kais')}")
        raise typer.Exit


def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version and exit.")
    ] = False,
) -> None:
    """KaiS schedules requests and replicas over edge nodes and a cloud, by their deadlines.

    Example: kais demo
    """


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # our matrices are small, and threads only slow them
    # gRPC reads these when it is imported. Its fork handlers hang and complain, and our children all `exec` at once.
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    try:
        build(sys.argv[1] if len(sys.argv) > 1 else None)(prog_name="kais")
    except (KaisError, OSError) as error:
        print(f"kais: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
