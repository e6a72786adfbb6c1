"""Holds the client's and the replicas' logs against the promise.

Every accepted request gets exactly one answer, its result or a clear error, by its deadline; and a service that is not
idempotent never runs a request twice. A call is one gRPC call or one HTTP request, so it cannot have two answers. A
stream that seems complete is all of one run's, and one is broken only by a fault that allows no draining.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from benchmarks.traffic import IDEMPOTENT, Call
from benchmarks.witness import PIECES

RECONNECT = 1.5  # seconds for which a client may go on failing calls, after its dispatcher is back


@dataclass(frozen=True)
class Fault:
    """Records one fault that was injected."""

    action: str  # kill, freeze or restart
    role: str
    host: str
    start: float
    end: float  # when the cluster was whole again


def breaches(calls: Iterable[Call], runs: Iterable[str], faults: Sequence[Fault], slack: float) -> Iterator[str]:
    """`runs` are the ids that replicas logged. `slack` is for the way between the client and its dispatcher."""
    ran = Counter(runs)
    for call in calls:
        times = ran.pop(call.id, 0)
        if times > 1 and call.service != IDEMPOTENT:
            yield f"{call.id} ran {times} times"
        if call.ending == "result" and not (times and _is_whole(call)):
            yield f"{call.id} got a result that no replica made of it"
        if call.ending == "hung" or (call.ending == "broken" and not any(_breaks(fault, call) for fault in faults)):
            yield f"{call.id} was a stream, and {call.ending} with no fault to explain it"
        if call.answered is None:
            yield f"{call.id} got no answer"
        elif not any(_excuses(fault, call, call.answered, slack) for fault in faults):
            if call.receipt is None or call.ending == "internal":
                yield f"{call.id} got no clear answer, but {call.ending}"
            elif call.answered > call.sent + call.deadline + slack:
                yield f"{call.id} was answered {call.answered - call.sent - call.deadline:.3f} s after its deadline"
    yield from (f"{stranger} ran, and was never sent" for stranger in ran)


def _is_whole(call: Call) -> bool:
    lines = call.payload.splitlines()
    if call.streams:
        return len(lines) == PIECES and len(set(lines)) == 1 and lines[0].split()[0] == call.id.encode()
    return call.payload == call.id.encode()


def _breaks(fault: Fault, call: Call) -> bool:
    abrupt = fault.action == "kill" or (fault.action, fault.role) == ("restart", "replica")
    on_its_path = fault.role in ("dispatcher", "executor", "replica")
    return abrupt and on_its_path and call.sent < fault.end and fault.start < (call.ended or fault.start)


def _excuses(fault: Fault, call: Call, answered: float, slack: float) -> bool:
    """A call fails at once if its own dispatcher is dead. If that is frozen, only the client's timer can end it."""
    if (fault.role, fault.host) != ("dispatcher", call.eap) or answered < fault.start:
        return False
    if fault.action == "freeze":
        return call.sent < fault.end
    accepted = fault.action == "restart" and call.sent < fault.start - slack  # and so it must be drained
    at_once = answered <= max(call.sent, fault.start) + slack
    return call.sent < fault.end + RECONNECT + slack and call.ending == "UNAVAILABLE" and at_once and not accepted
