"""Defines the experiments on scheduling: delay, where, time scales, dequeue, and against the baselines."""

from collections.abc import Iterator
from dataclasses import replace

from kais.experiments.design import Conditions, Size, Trial, trial_of
from kais.experiments.findings import (
    COST,
    RATE,
    Charts,
    Claim,
    Experiment,
    Results,
    ahead,
    bars,
    every,
    rate_bars,
    stated,
    within,
)
from kais.policies.catalogue import DEQUEUE, PRESETS
from kais.runs.charts import Bar, bar_chart
from kais.runs.statistics import interval

LEARNED = ("paper", "kais")
PAPERS_BASELINES = ("gsp-ss", "firmament", "native")
PACED = Conditions(paced=True)
SLOTS = {"0.1 s": 0.4, "0.25 s": 1.0, "0.5 s": 2.0}  # as multiples of the testbeds' own
FRAMES = {"half": 0.5, "usual": 1.0, "double": 2.0}
EQUAL_COST = 0.1
ON_ARRIVAL, EACH_SLOT = "on arrival", "one a slot"


def _delay_trials(size: Size) -> dict[str, dict[str, Trial]]:
    return {"CPU time": {policy: replace(trial_of(policy), timed=True) for policy in LEARNED}}


def _delay_claims(results: Results) -> Iterator[Claim]:
    for policy, arm in results["CPU time"].items():
        milliseconds, ratio = 1000 * arm["dispatch_seconds"], arm["orchestration_seconds"] / arm["dispatch_seconds"]
        yield Claim(
            policy, "A dispatch takes under 10 ms", f"{stated(milliseconds, '.3f')} ms", within(milliseconds, most=10)
        )
        claim = "Orchestration takes about 9 times as long (4.5 to 18)"
        yield Claim(policy, claim, f"{stated(ratio, '.1f')} times", within(ratio, 4.5, 18))


def _delay_charts(results: Results, size: Size) -> Charts:
    arms = results["CPU time"]
    return {
        f"One {step}": bar_chart([Bar(name, *interval(1000 * arm[measure])) for name, arm in arms.items()], "ms")
        for step, measure in (("dispatch", "dispatch_seconds"), ("plan", "orchestration_seconds"))
    }


def _where_trials(size: Size) -> dict[str, dict[str, Trial]]:
    return {p: {"at the eAP": trial_of(p), "in the cloud": replace(trial_of(p), in_cloud=True)} for p in LEARNED}


def _where_claims(results: Results) -> Iterator[Claim]:
    return (ahead(results, policy, "Deciding at the eAP is better", "at the eAP") for policy in LEARNED)


def _scale_trials(size: Size) -> dict[str, dict[str, Trial]]:
    groups = {}
    for policy in LEARNED:
        groups[f"{policy}, slot"] = {n: trial_of(policy, replace(PACED, slot_scale=s)) for n, s in SLOTS.items()}
        groups[f"{policy}, frame"] = {n: trial_of(policy, replace(PACED, frame_scale=s)) for n, s in FRAMES.items()}
    groups["paper, H"] = {f"H = {h}": trial_of("paper", replace(PACED, high_value_nodes=h)) for h in (1, 2, 4)}
    return groups


def _scale_claims(results: Results) -> Iterator[Claim]:
    for policy in LEARNED:
        yield ahead(results, f"{policy}, slot", "A slot of 0.25 s is best", "0.25 s")
        yield ahead(results, f"{policy}, frame", "The usual frame (100 slots) is best", "usual")
    yield ahead(results, "paper, H", "H = 2 is better than 1", "H = 2", "H = 1")
    more = results["paper, H"]["H = 4"][RATE] - results["paper, H"]["H = 2"][RATE]
    yield Claim("paper, H", "H = 4 adds under 0.01 to H = 2", stated(more), within(more, most=0.01))


def _dequeue_trials(size: Size) -> dict[str, dict[str, Trial]]:
    return {
        f"{policy}, {pace}": {
            name: replace(trial_of(policy, conditions), policy=_with_dequeue(policy, name)) for name in DEQUEUE
        }
        for policy in LEARNED
        for pace, conditions in ((ON_ARRIVAL, Conditions()), (EACH_SLOT, PACED))
    }


def _with_dequeue(policy: str, dequeue: str) -> str:
    return policy if PRESETS[policy][2] == dequeue else "+".join((*PRESETS[policy][:2], dequeue))


def _dequeue_claims(results: Results) -> Iterator[Claim]:
    for name, arms in results.items():
        yield ahead(results, name, "Discounted experience is best", "experience")
        extra = {other: arms["experience"][COST] / arms[other][COST] - 1 for other in ("fifo", "deadline")}
        furthest = max(extra, key=lambda other: abs(extra[other].mean()))
        verdict = every(within(each, -EQUAL_COST, EQUAL_COST) for each in extra.values())
        yield Claim(
            name, "Its cost is within 10% of theirs", f"{stated(extra[furthest], '+.1%')} on {furthest}", verdict
        )


def _baseline_trials(size: Size) -> dict[str, dict[str, Trial]]:
    return {"all": {policy: replace(trial_of(policy), many_clips=True) for policy in PRESETS}}


def _baseline_claims(results: Results) -> Iterator[Claim]:
    arms = results["all"]
    fastest = max(PAPERS_BASELINES, key=lambda name: arms[name][RATE].mean())
    cheapest = min(PAPERS_BASELINES, key=lambda name: arms[name][COST].mean())
    for policy in LEARNED:
        rate, cost = arms[policy][RATE] / arms[fastest][RATE] - 1, arms[policy][COST] / arms[cheapest][COST] - 1
        claim = "A rate 14.3% above the closest baseline's"
        yield Claim(policy, claim, f"{stated(rate, '+.1%')} on {fastest}", within(rate, least=0.143))
        claim = "A cost (WAN and LAN bytes) 34.7% below the closest baseline's"
        yield Claim(policy, claim, f"{stated(cost, '+.1%')} on {cheapest}", within(cost, most=-0.347))


def _baseline_charts(results: Results, size: Size) -> Charts:
    return {
        "Throughput rate": rate_bars(results, size)["all"],
        "Cost, by the paper's measure": bars(results["all"], COST, "GB on the WAN and the LAN, in a clip", 1e9),
        "Cost on the WAN": bars(results["all"], "wan_bytes", "GB in a clip", 1e9),
    }


DELAY = Experiment(
    "Scheduling delay",
    "A dispatch takes about 10 ms, and an orchestration about 9 times that.",
    "The median CPU time of a decision, and of a plan with its embeddings, on this machine. No network call is in it.",
    _delay_trials,
    _delay_claims,
    _delay_charts,
)
WHERE = Experiment(
    "Where dispatch is decided",
    "Deciding at the eAP gives a higher rate than deciding in the cloud.",
    "The same model in both places. In the cloud, each decision pays the WAN's round trip.",
    _where_trials,
    _where_claims,
)
TIME_SCALES = Experiment(
    "Time scales",
    "A slot of 0.25 s, a frame of 100 slots and H = 2 serve best.",
    "One dispatch per eAP per slot, at 3 requests a second per eAP. One setting changes at a time, and paper is "
    "trained anew for each. H does not bind kais.",
    _scale_trials,
    _scale_claims,
)
DEQUEUEING = Experiment(
    "Dequeue",
    "Discounted experience beats FIFO and latency-greedy (here: deadline), at about equal cost.",
    "The same model behind each strategy. Dispatch on arrival, at full load, tries the nodes' queues. One dispatch a "
    "slot, at 3 requests a second per eAP, tries the eAPs' too.",
    _dequeue_trials,
    _dequeue_claims,
)
BASELINES = Experiment(
    "Baselines",
    "Against the closest baseline, a rate 14.3% higher and a cost 34.7% lower. The abstract says 15.9% and 38.4%.",
    "Every policy on the same clips. The paper's baselines are gsp-ss, firmament, and native (Greedy with Native).",
    _baseline_trials,
    _baseline_claims,
    _baseline_charts,
)
