import math

import pytest

from kais.cluster.testbeds import testbed
from kais.comparison import results as comparison
from kais.comparison.results import compare, cut
from kais.policies.catalogue import resolve
from kais.runs.statistics import interval
from kais.simulation.simulate import simulate
from kais.traces.generate import generate

DEMO = testbed("demo")
TRACE = generate(DEMO, "p4", seconds=60)
POLICIES = [(resolve(name), None) for name in ("heuristic", "native")]


def test_an_interval_is_students():
    assert interval([1, 2, 3]) == pytest.approx((2, 4.3027 / math.sqrt(3)), abs=1e-4)
    assert math.isnan(interval([1])[1])


def test_clips_share_out_every_request_once():
    assert sum(map(len, cut("t", TRACE, 7).values())) == len(TRACE)


def test_policies_meet_the_same_clips_and_differences_are_paired():
    clips = cut("t", TRACE, 3)
    rates = [[simulate(DEMO, clip, policy).throughput_rate for clip in clips.values()] for policy, _ in POLICIES]
    native = compare(DEMO, clips, POLICIES, seeds=[0])["policies"]["native"]
    assert native["throughput_rate"]["samples"] == rates[1]
    difference = native["rate_difference"]
    assert (difference["mean"], difference["half_width"]) == interval(b - a for a, b in zip(*rates, strict=True))


def test_more_seeds_of_the_same_clips_do_not_count_as_more_traffic():
    results = compare(DEMO, cut("t", TRACE, 2), POLICIES, seeds=[0, 1, 2])
    assert len(results["policies"]["native"]["throughput_rate"]["samples"]) == 2


def test_two_processes_give_what_one_does(monkeypatch):
    monkeypatch.setattr(comparison, "_REQUESTS_WORTH_A_PROCESS", 1)
    one, two = (compare(DEMO, {"t": TRACE}, POLICIES, [0, 1], workers) for workers in (1, 2))
    assert one == two
