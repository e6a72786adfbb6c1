"""Finds a user's own part of a policy, and deals with its failures."""

import logging
import math
import pkgutil
import sys
import traceback
from collections.abc import Callable
from importlib.metadata import entry_points
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from kais.errors import InputError, KaisError
from kais.policies.interfaces import Context, Dispatch, Orchestration
from kais.scheduling.dequeue import Waiting, experience_priority

log = logging.getLogger(__name__)

BASES: dict[str, type] = {"dispatch": Dispatch, "orchestrate": Orchestration}


class Given(str):
    """Names a function or class that a caller hands over itself, so that it need not be importable."""

    found: object

    @staticmethod
    def of(found: object) -> "Given":
        name = Given(f"{getattr(found, '__module__', '')}:{getattr(found, '__name__', type(found).__name__)}")
        name.found = found
        return name


def installed(part: str) -> dict[str, str]:
    """The entry points of the group `kais.dispatch`, `kais.orchestrate` or `kais.dequeue`."""
    return {point.name: f"{point.module}:{point.attr}" for point in entry_points(group=f"kais.{part}")}


def load(part: str, name: str) -> Any:
    """The function or class behind an entry point or `module:attribute`."""
    found = name.found if isinstance(name, Given) else _imported(part, name)
    base = BASES.get(part)
    if not callable(found) or (isinstance(found, type) and not (base and issubclass(found, base))):
        wanted = f"a function or a subclass of kais.{base.__name__}" if base else "a function"
        raise InputError(f"--{part} {name} must be {wanted}")
    return found


def _imported(part: str, name: str) -> object:
    if (folder := str(Path.cwd())) not in sys.path:
        sys.path.append(folder)  # last, so that a stray file there hides no library
    try:
        return pkgutil.resolve_name(name if ":" in name else installed(part)[name])
    except Exception as error:
        hint = " (name a module, not a file: my_policy:choose)" if "/" in name or ".py:" in name else ""
        raise InputError(f"--{part} {name} cannot be loaded{hint}: {_described(error)}") from error


class Failures:
    """Stops a simulation at the first failure. A live cluster counts each one, and logs fewer and fewer."""

    def __init__(self, context: Context, part: str, name: str) -> None:
        self._context, self._part, self._name = context, part, name
        self._count = 0

    def note(self, error: Exception, when: str) -> None:
        if self._context.on_failure is None:
            raise KaisError(f"--{self._part} {self._name} failed {when}: {_described(error)}") from error
        self._context.on_failure(self._part, error)
        self._count += 1
        if self._count.bit_count() == 1:
            message = "--%s %s failed, so the heuristic decided (%d so far): %s"
            log.warning(message, self._part, self._name, self._count, _described(error))


def _described(error: Exception) -> str:
    """The cause, and the last line of the user's code that led to it."""
    ours = (str(Path(__file__).parent.parent), str(Path(pkgutil.__file__).parent), "<")
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(ours)]
    if not frames:
        return str(error)
    last = [frame for frame in frames if frame.filename == frames[0].filename][-1]
    return f"{type(error).__name__}: {error} ({last.filename}, line {last.lineno})"


class Queued(NamedTuple):
    """Holds all that a user's dequeue strategy may know of a waiting request. Times are on the clock of `now`."""

    service: int
    queued_at: float
    due: float
    cpu: float
    expected: float  # the seconds that it should take once it is out of the queue


class OwnDequeue:
    """Wraps a user's dequeue strategy.

    It is here, apart from the other two parts, because an edge node loads it, and must not load their numba.
    """

    def __init__(self, context: Context, name: str) -> None:
        self._priority: Callable[[Queued, float], float] = load("dequeue", name)
        self._failures = Failures(context, "dequeue", name)

    def __call__(self, entry: Waiting, expected: float, now: float) -> float:
        expected = expected if expected > 0 else entry.expected
        try:
            priority = self._priority(Queued(int(entry.service), entry.queued_at, entry.due, entry.cpu, expected), now)
            if not isinstance(priority, Real) or math.isnan(priority):
                raise ValueError(f"it gave {priority!r}, which is not a number")
            return float(priority)
        except Exception as error:
            self._failures.note(error, f"at {now:.3f} s")
            return experience_priority(entry.due - now, expected)
