"""Defines counters and histograms for the request's path, where prometheus_client's locks and checks cost too much.

They are updated and scraped on one event loop.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import accumulate

from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector, CollectorRegistry
from prometheus_client.utils import floatToGoString


class Tally(Collector):
    """Holds a counter, as a number for each tuple of labels: `tally.counts[labels] += 1`."""

    def __init__(self, registry: CollectorRegistry, name: str, about: str, *labels: str) -> None:
        self._name, self._about, self._labelnames = name.removesuffix("_total"), about, labels
        self.counts: defaultdict[tuple[str, ...], float] = defaultdict(float)
        registry.register(self)

    def collect(self) -> Iterator[CounterMetricFamily]:
        family = CounterMetricFamily(self._name, self._about, labels=self._labelnames)
        for labels, count in self.counts.items():
            family.add_metric(labels, count)
        yield family


class Distribution(Collector):
    """Holds a histogram."""

    def __init__(
        self, registry: CollectorRegistry, bounds: Sequence[float], name: str, about: str, *labels: str
    ) -> None:
        self._name, self._about, self._labelnames, self._bounds = name, about, labels, tuple(map(float, bounds))
        # A count for each bucket, one for all above, and then the sum.
        self._series: defaultdict[tuple[str, ...], list[float]] = defaultdict(lambda: [0.0] * (len(bounds) + 2))
        registry.register(self)

    def observe(self, labels: tuple[str, ...], value: float) -> None:
        series = self._series[labels]
        series[bisect_left(self._bounds, value)] += 1
        series[-1] += value

    def collect(self) -> Iterator[HistogramMetricFamily]:
        family = HistogramMetricFamily(self._name, self._about, labels=self._labelnames)
        names = [*map(floatToGoString, self._bounds), "+Inf"]
        for labels, (*counts, total) in self._series.items():
            family.add_metric(labels, list(zip(names, accumulate(counts), strict=True)), total)
        yield family
