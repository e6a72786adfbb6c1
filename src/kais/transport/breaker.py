"""Decides when to avoid a node or a replica that fails, and when to try it again. The time is an argument."""

from kais.v1.executor_pb2 import ENDING_COMPLETE, ENDING_LATE, ENDING_LOST, ENDING_MALFORMED

FAILURES = 3  # in a row
FIRST_PAUSE, LONGEST_PAUSE = 0.5, 3.0
LONGEST_PROBE = 30.0
OVERRUN = 1.25  # times the expected run time
GRPC_FAULTS = frozenset({2, 8, 13, 14, 15})  # UNKNOWN, RESOURCE_EXHAUSTED, INTERNAL, UNAVAILABLE, DATA_LOSS
# OK, and the equals of a 4xx: INVALID_ARGUMENT, NOT_FOUND, ALREADY_EXISTS, PERMISSION_DENIED, FAILED_PRECONDITION,
# ABORTED, OUT_OF_RANGE, UNAUTHENTICATED
GRPC_ANSWERS = frozenset({0, 3, 5, 6, 7, 9, 10, 11, 16})


class Breaker:
    """Acts as the circuit breaker of one node or replica.

    After a few failures it is avoided for a pause. Then one request at a time probes it, until one succeeds.
    """

    def __init__(self) -> None:
        self.failures = 0
        self._pause = FIRST_PAUSE
        self._avoid_until = 0.0

    @property
    def tripped(self) -> bool:
        return self.failures >= FAILURES

    def avoids(self, now: float) -> bool:
        return now < self._avoid_until

    def note_sent(self, now: float, deadline: float) -> None:
        if self.tripped:
            self._avoid_until = now + min(deadline, LONGEST_PROBE)

    def note_health(self, healthy: bool | None, now: float) -> None:
        """None where a request ended in a way that says nothing."""
        if healthy:
            self.failures, self._pause, self._avoid_until = 0, FIRST_PAUSE, 0.0
        elif healthy is None:
            self._avoid_until = min(self._avoid_until, now + self._pause)
        else:
            self.failures += 1
            if self.tripped:
                self._avoid_until = now + self._pause
                self._pause = min(2 * self._pause, LONGEST_PAUSE)

    def trip(self, now: float) -> None:
        """For a failure that leaves no doubt, such as a refused connection."""
        self.failures = max(self.failures, FAILURES)
        self.note_health(False, now)


def health_of(ending: int, status: int, ran: float, expected: float) -> bool | None:
    """Tell what a run says of its replica. `expected` is zero for a service that has never answered."""
    if ending == ENDING_COMPLETE:
        return not (status >= 500 or status == 429 or status in GRPC_FAULTS)
    if ending in (ENDING_LOST, ENDING_MALFORMED) or (ending == ENDING_LATE and ran > OVERRUN * expected):
        return False
    return None


def is_success(status: int) -> bool:
    """Only such a run says how long the service takes. gRPC's codes are below 100, and HTTP's are not."""
    return status == 0 or 100 <= status < 400


def is_answer(status: int) -> bool:
    """A service that rightly turns a request down has answered it. One that is overloaded or broken has not."""
    return (100 <= status < 500 and status != 429) or status in GRPC_ANSWERS
