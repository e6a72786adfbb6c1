"""KaiS is a deadline-aware scheduler for edge-cloud clusters.

The names in `__all__`, and the environments in `kais.gym`, are the public API. Each is imported when it is first used,
so that a client or an edge node loads nothing of the simulator.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kais.api import simulate
    from kais.client import Answer, Client, RequestError
    from kais.client.aio import AsyncClient
    from kais.cluster.file import load_cluster
    from kais.cluster.testbeds import testbed
    from kais.errors import InputError, KaisError
    from kais.policies.interfaces import Dispatch, Orchestration
    from kais.runs.folder import write_run
    from kais.runs.run import Outcome, Run
    from kais.runs.stored import read_summary
    from kais.runs.summary import summarise
    from kais.scheduling.dispatch import estimate, mask
    from kais.scheduling.moves import Move
    from kais.scheduling.view import CLOUD, HOLD, SHED, Request, View
    from kais.traces.file import load_trace
    from kais.traces.generate import generate

_HOMES = {
    "api": ("simulate",),
    "client": ("Answer", "Client", "RequestError"),
    "client.aio": ("AsyncClient",),
    "cluster.file": ("load_cluster",),
    "cluster.testbeds": ("testbed",),
    "errors": ("InputError", "KaisError"),
    "policies.interfaces": ("Dispatch", "Orchestration"),
    "runs.folder": ("write_run",),
    "runs.run": ("Outcome", "Run"),
    "runs.stored": ("read_summary",),
    "runs.summary": ("summarise",),
    "scheduling.dispatch": ("estimate", "mask"),
    "scheduling.moves": ("Move",),
    "scheduling.view": ("CLOUD", "HOLD", "SHED", "Request", "View"),
    "traces.file": ("load_trace",),
    "traces.generate": ("generate",),
}

__all__ = [
    "CLOUD",
    "HOLD",
    "SHED",
    "Answer",
    "AsyncClient",
    "Client",
    "Dispatch",
    "InputError",
    "KaisError",
    "Move",
    "Orchestration",
    "Outcome",
    "Request",
    "RequestError",
    "Run",
    "View",
    "estimate",
    "generate",
    "load_cluster",
    "load_trace",
    "mask",
    "read_summary",
    "simulate",
    "summarise",
    "testbed",
    "write_run",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = found = getattr(import_module(f"kais.{module}"), name)
            return found
    raise AttributeError(f"module 'kais' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
