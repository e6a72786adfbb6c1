"""Writes a Compose project as YAML that a person can read."""

from typing import Any

import yaml

from kais_cli.deploy.compose.project import CONTAINED, SERVING, Project

SHARED = {"serving": SERVING, "contained": CONTAINED}  # written once, and merged into each service that has them
MERGE = object()


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return not any(data is shared for shared in SHARED.values())

    def generate_anchor(self, node: yaml.Node) -> str:
        return next(name for name, shared in SHARED.items() if len(shared) == len(node.value))

    def represent_data(self, data: Any) -> yaml.Node:
        if data is MERGE:
            return self.represent_scalar("tag:yaml.org,2002:merge", "<<")
        if isinstance(data, str) and "\n" in data:
            return self.represent_scalar("tag:yaml.org,2002:str", data, style="|")
        return super().represent_data(data)


def dump_project(project: Project, command: str) -> str:
    document = project.document()
    document["services"] = {name: _merged(service) for name, service in document["services"].items()}
    document = {"name": document["name"], **{f"x-{name}": shared for name, shared in SHARED.items()}} | document
    body = yaml.dump(document, Dumper=_Dumper, sort_keys=False, default_flow_style=None, width=110, allow_unicode=True)
    return f"# Written by: {command if command.isprintable() else ascii(command)}\n{body}"


def _merged(service: dict[str, Any]) -> dict[Any, Any]:
    shared = next(shared for shared in SHARED.values() if shared.keys() <= service.keys())
    return {MERGE: shared} | {key: value for key, value in service.items() if value != shared.get(key)}
