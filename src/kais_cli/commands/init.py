"""`kais init` writes a cluster file to start from."""

import json
from pathlib import Path
from typing import Annotated

import typer

from kais.errors import InputError

SCHEMA_FILE = "cluster.schema.json"


def init(
    file: Annotated[Path, typer.Argument(metavar="CLUSTER", help="The file to write.")] = Path("cluster.yaml"),
    testbed: Annotated[
        str, typer.Option(metavar="NAME", help="Start from: starter, demo, or the paper's testbeds, paper and large.")
    ] = "starter",
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a commented cluster file, and beside it the JSON Schema that editors check it with.

    Example: kais init cluster.yaml
    """
    from kais.cluster.schema import json_schema
    from kais.cluster.testbeds import testbed_text
    from kais.storage import write_atomically

    text = testbed_text(testbed)
    if file.exists() and not force:
        raise InputError(f"{file}: already exists; choose another name, or pass --force to replace it")
    write_atomically(file, f"# yaml-language-server: $schema={SCHEMA_FILE}\n{text}")
    write_atomically(file.with_name(SCHEMA_FILE), json.dumps(json_schema(), indent=2) + "\n")
    print(f"Wrote {file}, and {SCHEMA_FILE} for your editor. Next: kais check {file}")
