"""Reads the files to import, and tells their kinds apart."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from kais.cluster.document import read_documents
from kais.cluster.file import read_cluster_text
from kais.errors import InputError
from kais_cli.importing.compose import read_compose
from kais_cli.importing.draft import Draft
from kais_cli.importing.kubernetes import read_objects
from kais_cli.importing.part import Part

MAX_DEPTH = 64


def read_files(files: Sequence[Path], folder: Path) -> Draft:
    """Later Compose files override earlier ones. `folder` is where the cluster file will be."""
    draft, projects, objects = Draft(folder), [], []
    for document in (document for file in files for document in _documents(file)):
        if document["kind"].peek.endswith("List"):
            objects += document["items"].each()
        elif document["kind"].peek:
            objects.append(document)
        elif document["services"].items():
            projects.append(document)
        else:
            cause = "is neither a Compose file, which has a map of `services`, nor a Kubernetes object with a `kind`"
            raise InputError(f"{document.file}, line {document.line}: {cause}")
    if projects:
        read_compose(projects, draft)
    read_objects(objects, draft)
    for part in (part for document in (*projects, *objects) for part in document.unread()):
        draft.leave_out(part)
    if not draft.services:
        found = "\n".join(draft.report()[:-2][:30])
        raise InputError(f"{', '.join(map(str, files))}: found no service with an image and a port{found}")
    return draft


def _documents(file: Path) -> Iterator[Part]:
    if not file.exists():
        raise InputError(f"{file}: no such file")
    text = read_cluster_text(file)
    try:
        documents = read_documents(text, str(file), MAX_DEPTH)
    except InputError as error:
        template = "; if it is a Helm chart's, import what `helm template` prints" if "{{" in text else ""
        raise InputError(f"{error}{template}") from None
    if not documents:
        raise InputError(f"{file}: is empty")
    return (Part(document, file) for document in documents)
