from hypothesis import given
from hypothesis import strategies as st
from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest

from kais.runtime.metrics import BUCKETS
from kais.runtime.tallies import Distribution, Tally


@given(st.lists(st.tuples(st.sampled_from("ab"), st.sampled_from(BUCKETS) | st.floats(0, 200))))
def test_they_are_scraped_as_prometheus_clients_own_are(samples):
    ours, theirs = CollectorRegistry(), CollectorRegistry()
    tally, distribution = Tally(ours, "n_total", "N.", "of"), Distribution(ours, BUCKETS, "s", "S.", "of")
    counter = Counter("n_total", "N.", ["of"], registry=theirs)
    histogram = Histogram("s", "S.", ["of"], registry=theirs, buckets=BUCKETS)
    for label, value in samples:
        tally.counts[label,] += value
        distribution.observe((label,), value)
        counter.labels(label).inc(value)
        histogram.labels(label).observe(value)
    assert generate_latest(ours) == generate_latest(theirs)
