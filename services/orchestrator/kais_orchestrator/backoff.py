"""Replicas that keep failing are tried less and less often."""

from dataclasses import dataclass

FIRST_DELAY, LONGEST_DELAY = 1.0, 300.0
PROVEN_AFTER = 30.0  # a replica that has been ready for this long clears the record


@dataclass(frozen=True)
class Failure:
    """Counts a replica's failures in a row, and says when to try again."""

    error: str
    count: int  # in a row
    retry_at: float


def after_failure(last: Failure | None, error: str, now: float) -> Failure:
    """The first failure is replaced at once."""
    count = last.count + 1 if last else 1
    delay = min(FIRST_DELAY * 2 ** min(count - 2, 16), LONGEST_DELAY) if count > 1 else 0.0
    return Failure(error, count, now + delay)
