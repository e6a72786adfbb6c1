"""Counts times in buckets that grow by a fixed ratio, so that counts from many dispatchers can be added up."""

import math
from collections import Counter
from collections.abc import Iterator

from kais.v1 import state_pb2 as pb

SHORTEST, PER_DOUBLING = 1e-4, 4  # seconds; buckets. A percentile is then right to within a fifth
RANKS = {"p50": 0.5, "p95": 0.95, "p99": 0.99}

Histogram = Counter[int]  # by bucket


def bucket_of(seconds: float) -> int:
    return int(PER_DOUBLING * math.log2(seconds / SHORTEST)) if seconds > SHORTEST else 0


def packed(histogram: Histogram) -> pb.Histogram | None:
    if not histogram:
        return None
    first = min(histogram)
    return pb.Histogram(first=first, counts=[histogram[bucket] for bucket in range(first, max(histogram) + 1)])


def unpacked(message: pb.Histogram) -> Iterator[tuple[int, int]]:
    return enumerate(message.counts, message.first)


def percentiles(histogram: Histogram) -> dict[str, float] | None:
    """Within a bucket, times are taken to be spread evenly."""
    found, below, total = {}, 0, histogram.total()
    for bucket, count in sorted(histogram.items()):
        for name, rank in RANKS.items():
            if below < rank * total <= below + count:
                seconds = SHORTEST * 2 ** min((bucket + (rank * total - below) / count) / PER_DOUBLING, 64)
                found[name] = float(f"{seconds:.3g}")
        below += count
    return found or None
