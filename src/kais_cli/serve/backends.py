"""Finds the back ends by name. Each is imported only when it is used, as each brings a client library."""

import importlib
from collections.abc import Iterable
from types import ModuleType

from kais.errors import InputError

BACKENDS = ("process", "docker", "kubernetes")


def backend_module(name: str) -> ModuleType:
    if name not in BACKENDS:
        raise InputError(f"unknown back end {name!r}. Choose from: {', '.join(BACKENDS)}")
    return importlib.import_module(f"kais_orchestrator.backends.{name}")


def parse_options(options: Iterable[str]) -> dict[str, str]:
    parsed = {}
    for option in options:
        key, equals, value = option.partition("=")
        if not (key and equals):
            raise InputError(f"--backend-option {option!r}: expected KEY=VALUE")
        parsed[key] = value
    return parsed
