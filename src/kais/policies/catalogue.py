"""Finds the policies by name."""

import pkgutil
from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING

from kais.errors import InputError
from kais.scheduling.dequeue import Dequeue, Strategy
from kais.text import closest

if TYPE_CHECKING:
    from kais.policies.interfaces import Context, Dispatch, Orchestration

PRESETS = {
    "kais": ("kais", "kais", "experience"),
    "paper": ("cmmac", "gpg", "experience"),
    "heuristic": ("earliest-finish", "planner", "experience"),
    "native": ("greedy", "hpa", "fifo"),
    "serverless": ("two-choices", "concurrency", "fifo"),
    "queue": ("fastest-free", "hpa", "deadline"),
    "gsp-ss": ("gsp-ss", "gsp-ss", "fifo"),
    "firmament": ("firmament", "hpa", "fifo"),
}

# Classes are named, not imported, so that a process loads only the libraries that its own policy needs.
DISPATCH = {
    "kais": "kais.policies.rules:Corrected",
    "cmmac": "kais.policies.cmmac:Cmmac",
    "earliest-finish": "kais.policies.rules:EarliestFinish",
    "greedy": "kais.policies.rules:Greedy",
    "two-choices": "kais.policies.rules:TwoChoices",
    "fastest-free": "kais.policies.rules:FastestFree",
    "gsp-ss": "kais.policies.gsp_ss:ShadowDispatch",
    "firmament": "kais.policies.firmament:Firmament",
}
ORCHESTRATE = {
    "kais": "kais.policies.planners:CorrectedPlanner",
    "gpg": "kais.policies.gpg:Gpg",
    "planner": "kais.policies.planners:Planner",
    "hpa": "kais.policies.hpa:Hpa",
    "concurrency": "kais.policies.concurrency:Concurrency",
    "gsp-ss": "kais.policies.gsp_ss:GreedyPlacement",
    "static": "kais.policies.static:Static",
}
DEQUEUE = ("fifo", "deadline", "experience")
MODEL_OF_PART = {"kais": "kais", "cmmac": "paper", "gpg": "paper"}


@dataclass(frozen=True)
class Policy:
    """Names a policy's three parts, and makes them."""

    dispatch: str
    orchestrate: str
    dequeue: str

    @property
    def name(self) -> str:
        """A preset's name only where every part is that preset's."""
        parts = (self.dispatch, self.orchestrate, self.dequeue)
        return next((name for name, preset in PRESETS.items() if preset == parts), "+".join(parts))

    @property
    def learned(self) -> str | None:
        """The kind of model that it needs, if any: `kais` or `paper`."""
        return MODEL_OF_PART.get(self.dispatch) or MODEL_OF_PART.get(self.orchestrate)

    @property
    def needs_foresight(self) -> bool:
        return "gsp-ss" in (self.dispatch, self.orchestrate)

    def make_dispatch(self, context: "Context") -> "Dispatch":
        if self.dispatch in DISPATCH:
            return pkgutil.resolve_name(DISPATCH[self.dispatch])(context)
        return pkgutil.resolve_name("kais.policies.own:OwnDispatch")(context, self.dispatch)

    def make_orchestration(self, context: "Context") -> "Orchestration":
        if self.orchestrate in ORCHESTRATE:
            return pkgutil.resolve_name(ORCHESTRATE[self.orchestrate])(context)
        return pkgutil.resolve_name("kais.policies.own:OwnOrchestration")(context, self.orchestrate)

    def make_dequeue(self, context: "Context") -> Strategy:
        if self.dequeue in DEQUEUE:
            return Dequeue[self.dequeue.upper()]
        return pkgutil.resolve_name("kais.policies.plugins:OwnDequeue")(context, self.dequeue)


def resolve(
    policy: str = "kais", dispatch: str | None = None, orchestrate: str | None = None, dequeue: str | None = None
) -> Policy:
    """A preset, or `DISPATCH+ORCHESTRATE+DEQUEUE`, with any of its parts replaced.

    A part is a built-in name, `module:attribute`, or the name of an entry point.
    """
    parts = policy.split("+") if policy.count("+") == 2 else PRESETS[_known("policy", policy, PRESETS)]
    chosen = Policy(
        _part("dispatch", dispatch or parts[0], DISPATCH),
        _part("orchestrate", orchestrate or parts[1], ORCHESTRATE),
        _part("dequeue", dequeue or parts[2], DEQUEUE),
    )
    if len({MODEL_OF_PART[part] for part in (chosen.dispatch, chosen.orchestrate) if part in MODEL_OF_PART}) > 1:
        raise InputError(f"{chosen.dispatch} and {chosen.orchestrate} need different models, and a run has only one")
    return chosen


def _part(part: str, name: str, built_in: Collection[str]) -> str:
    """A user's own part is imported now, so that a wrong name is found before anything starts."""
    if name not in built_in:
        from kais.policies import plugins

        plugins.load(part, name if ":" in name else _known(f"--{part}", name, [*built_in, *plugins.installed(part)]))
    return name


def _known(what: str, name: str, names: Collection[str]) -> str:
    if name in names:
        return name
    hint = f" Did you mean {match}?" if (match := closest(name, names)) else ""
    raise InputError(f"unknown {what} {name!r}.{hint} Choose from: {', '.join(names)}")
