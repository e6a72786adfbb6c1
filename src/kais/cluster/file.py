"""Reads a cluster file. Any fault becomes one message with the line, the cause and the likely fix."""

import os
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError

from kais.cluster import model, schema
from kais.cluster.document import Place, Value, read_document
from kais.cluster.rules import Finding, faults, placement_faults
from kais.errors import InputError
from kais.text import closest, hint, quoted, unicode_encoding

MAX_BYTES = 4 * 2**20
VERSION = 1

_CAUSES = {
    "model_type": "must be a map of keys and values",
    "dict_type": "must be a map, as in {KEY: value}",
    "list_type": "must be a list, as in [one, two]",
    "string_type": "must be a single value; put it in quotes if it has brackets, as in '{port}'",
    "bool_parsing": "must be true or false",
    "bool_type": "must be true or false",
    "int_parsing": "must be a whole number",
    "int_type": "must be a whole number",
    "too_short": "needs at least one item",
}


def load_cluster(path: Path | str) -> model.Cluster:
    return parse_cluster(read_cluster_text(path), str(path), Path(path).parent)


def read_cluster_text(path: Path | str) -> str:
    try:
        with Path(path).open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; `kais init` writes a cluster file to start from") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    _check_size(len(data), str(path))
    # Another code page does no harm in comments. In a value, the reader refuses it rather than guess.
    return data.decode(unicode_encoding(data), errors="replace")


def parse_cluster(text: str, source: str = "the cluster file", folder: Path | None = None) -> model.Cluster:
    """The relative paths of volumes and secrets start at `folder`. With none, they stay as they are."""
    _check_size(len(text), source)
    root = read_document(text, source)
    try:
        file = schema.ClusterFile.model_validate(_content(root, source))
    except ValidationError as error:
        raise InputError(describe(_first_finding(error, root), root, source)) from None
    cluster = _cluster(file, folder)
    if fault := next(chain(faults(file), placement_faults(cluster)), None):
        raise InputError(describe(fault, root, source))
    return cluster


def describe(finding: Finding, root: Value, source: str) -> str:
    """As in `edge.yaml, line 7: services[resize].resources.memory: ...`."""
    path, value = "", root
    for step in finding.place:
        value = (value.children or {}).get(step, Value(0))
        if isinstance(step, int):
            name = (value.children or {}).get("name", Value(0)).text
            path += f"[{quoted(name)[1:-1] if name else step}]"
        else:
            path += f".{quoted(step)[1:-1]}"
    earlier = f" (the other is on line {root.line_of(finding.earlier)})" if finding.earlier else ""
    return f"{source}, line {root.line_of(finding.place)}: {path[1:] or 'the file'}: {finding.cause}{earlier}"


def _check_size(size: int, source: str) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{source}: is over the limit of {MAX_BYTES // 2**20} MiB for a cluster file")


def _content(root: Value, source: str) -> dict[str, Any]:
    content = root.plain()
    if not isinstance(content, dict):
        raise InputError(f"{source}, line {root.line}: not a cluster file, which has `services` and `eaps`")
    if (version := content.get("version", str(VERSION))) != str(VERSION):
        cause = f"this KaiS reads version {VERSION} of the format, not {quoted(version)}; a newer KaiS may"
        raise InputError(describe(Finding(("version",), cause), root, source))
    for index, service in enumerate(content["services"] if isinstance(content.get("services"), list) else ()):
        if (pod := root.at("services", index, "pod")) and pod.children is not None:  # Kubernetes minds the types
            service["pod"] = pod.plain(typed=True)
    return {key: value for key, value in content.items() if not key.startswith("x-")}


def _first_finding(error: ValidationError, root: Value) -> Finding:
    """A misspelt key also leaves one missing, and only the first of these two is worth telling."""
    first = min(error.errors(include_url=False), key=lambda e: (e["type"] == "missing", root.line_of(e["loc"])))
    place, kind = tuple(step for step in first["loc"] if step != "[key]"), first["type"]
    if kind == "extra_forbidden":
        return Finding(place, f"unknown key; {_meant(place)}")
    if kind == "missing":
        return Finding(place, "is missing, or has no value")
    if _may_be_a_value(place) and "[key]" not in first["loc"]:
        return Finding(place, "must name where the secret is kept, and never hold its value")
    if kind == "value_error":
        return Finding(place, str(first["ctx"]["error"]))
    if kind == "too_long":
        return Finding(place, f"has more items than the limit of {first['ctx']['max_length']:,}")
    found = f", not {quoted(first['input'])}" if isinstance(first["input"], str) else ""
    return Finding(place, _CAUSES.get(kind, first["msg"].replace("Input should", "must")) + found)


def _may_be_a_value(place: Place) -> bool:
    """What stands there is not quoted in a message, as someone may have written the secret itself."""
    return (len(place) == 2 and place[0] == "secrets") or (len(place) == 4 and place[::2] == ("services", "secrets"))


def _meant(place: Place) -> str:
    sections = dict(_sections(schema.ClusterFile, ()))
    *parent, key = (step for step in place if isinstance(step, str))
    parent = parent[:1] if parent[:1] == ["secrets"] else parent  # the user's own name for it follows
    here = sections[tuple(parent)].model_fields
    homes = [".".join(path) or "the top level" for path, section in sections.items() if key in section.model_fields]
    if homes and not closest(key, here, cutoff=0.8):
        below = [home for home in homes if home.startswith(".".join(parent))]
        return f"it belongs under {' or '.join(below or homes)}"
    return hint(key, here)


def _sections(kind: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], type[schema.Section]]]:
    for argument in get_args(kind):
        yield from _sections(argument, path)
    if isinstance(kind, type) and issubclass(kind, schema.Section):
        yield path, kind
        for key, field in kind.model_fields.items():
            yield from _sections(field.annotation, (*path, key))


def _cluster(file: schema.ClusterFile, folder: Path | None) -> model.Cluster:
    links = {name: model.Link(**dict(link)) for name, link in file.network or () if link}
    return model.Cluster(
        name=file.name,
        services=tuple(_service(service, folder) for service in file.services),
        eaps=tuple(eap.name for eap in file.eaps),
        nodes=tuple(model.Node(eap=eap.name, **_frozen(node)) for eap in file.eaps for node in eap.nodes),
        cloud=model.Cloud(**dict(file.cloud)) if file.cloud else model.NO_CLOUD,
        timing=model.Timing(**dict(file.timing or ())),
        network=model.Network(**links) if file.network else None,
        wan_price=file.wan_price,
        max_payload=file.max_payload,
        trusted_proxies=tuple(file.trusted_proxies),
        secrets={
            name: model.Secret(**dict(secret) | {"file": secret.file and _full(secret.file, folder)})
            for name, secret in file.secrets.items()
        },
        image_pull_secrets=tuple(file.image_pull_secrets),
    )


def _service(service: schema.Service, folder: Path | None) -> model.Service:
    keys = _frozen(service)
    keys["hosts"] = tuple(host.lower() for host in service.hosts)
    keys["volumes"] = tuple(model.Volume(_full(v.source, folder), v.target, v.read_only) for v in service.volumes)
    needs = keys.pop("resources")
    keys |= {"cpu": needs.cpu, "memory": needs.memory, "devices": needs.devices}
    synthetic, measured = (dict(keys.pop(key) or ()) for key in ("synthetic", "measured"))
    burn, profile = synthetic.pop("burn", False), synthetic or measured
    return model.Service(**keys, burn=burn, profile=model.Profile(**profile) if profile else None)


def _full(path: str, folder: Path | None) -> str:
    return path if folder is None else os.path.abspath(folder / os.path.expanduser(path))  # noqa: PTH100, PTH111


def _frozen(section: schema.Section) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in section}
