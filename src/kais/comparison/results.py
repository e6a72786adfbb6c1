"""Runs several policies on the same requests, with error bars."""

from collections.abc import Callable, Sequence
from functools import partial
from statistics import fmean
from typing import Any

from kais.cluster.model import Cluster
from kais.errors import InputError
from kais.networks.model import Model
from kais.parallel import run_all
from kais.policies.catalogue import Policy
from kais.runs.statistics import estimate
from kais.runs.stored import Summary
from kais.runs.summary import summarise
from kais.simulation.settings import Settings
from kais.simulation.simulate import simulate
from kais.traces.trace import Trace

VERSION = 1

Comparison = dict[str, Any]  # as results.json holds it

_REQUESTS_WORTH_A_PROCESS = 200_000
_MEASURES: dict[str, Callable[[Summary], float]] = {
    "throughput_rate": lambda run: run["throughput_rate"],
    "wan_bytes": lambda run: run["wan_bytes"],
    "wan_and_lan_bytes": lambda run: run["wan_bytes"] + run["lan_bytes"],
    "cloud_share": lambda run: run["cloud_share"],
    "replicas_added": lambda run: run["replicas"]["added"],
}


def cut(name: str, trace: Trace, clips: int) -> dict[str, Trace]:
    """Equal lengths of time, by name. Those in which nothing arrives are left out."""
    if clips == 1:
        return {name: trace}
    if not trace.seconds:
        raise InputError(f"{name}: all its requests arrive at once, so it cannot be cut into clips")
    seconds = trace.seconds * (1 + 1e-9) / clips
    parts = {f"{name}, clip {index + 1}": trace.clip(index * seconds, seconds) for index in range(clips)}
    return {label: part for label, part in parts.items() if len(part)}


def compare(
    cluster: Cluster,
    traces: dict[str, Trace],
    policies: Sequence[tuple[Policy, Model | None]],
    seeds: Sequence[int],
    workers: int = 1,
    on_run: Callable[[], None] = lambda: None,
) -> Comparison:
    """Simulate every policy on every trace with every seed. Differences are from the first policy, pair by pair.

    The samples behind an interval are the traces, each averaged over its seeds. With one trace they are its seeds.
    """
    jobs = [
        partial(_run, cluster, trace, policy, model, Settings(seed))
        for policy, model in policies
        for trace in traces.values()
        for seed in seeds
    ]
    requests = sum(map(len, traces.values()))
    workers = min(workers, 1 + requests * len(policies) * len(seeds) // _REQUESTS_WORTH_A_PROCESS)
    if workers > 1:  # compile once, here, so that the workers find the cache full
        opening = next(iter(traces.values()))
        for policy, model in policies:
            simulate(cluster, opening.clip(opening.time[0], cluster.timing.slot), policy, model)
    summaries = iter(run_all(jobs, workers, on_run))
    runs = {policy.name: [[next(summaries) for _ in seeds] for _ in traces] for policy, _ in policies}
    first = next(iter(runs.values()))
    return {
        "version": VERSION,
        "cluster": cluster.name,
        "traces": list(traces),
        "seeds": list(seeds),
        "requests": requests,
        "ceiling": fmean(by_seed[0]["ceiling"] for by_seed in first),
        "policies": {name: _figures(own, first) for name, own in runs.items()},
    }


def _figures(runs: list[list[Summary]], first: list[list[Summary]]) -> dict[str, Any]:
    figures: dict[str, Any] = {name: estimate(_samples(runs, measure)) for name, measure in _MEASURES.items()}
    pairs = zip(*(_samples(each, _MEASURES["throughput_rate"]) for each in (runs, first)), strict=True)
    figures["rate_difference"] = estimate([own - other for own, other in pairs])
    figures["by_trace"] = [fmean(run["throughput_rate"] for run in by_seed) for by_seed in runs]
    services: dict[str, list[Summary]] = {}
    for run in (run for by_seed in runs for run in by_seed):
        for name, service in run["services"].items():
            services.setdefault(name, []).append(service)
    figures["services"] = {
        name: sum(each["outcomes"]["on_time"] for each in own) / sum(each["requests"] for each in own)
        for name, own in sorted(services.items(), key=lambda item: -sum(each["requests"] for each in item[1]))
    }
    return figures


def _samples(runs: list[list[Summary]], measure: Callable[[Summary], float]) -> list[float]:
    return [fmean(map(measure, by_seed)) for by_seed in runs] if len(runs) > 1 else [*map(measure, runs[0])]


def _run(cluster: Cluster, trace: Trace, policy: Policy, model: Model | None, settings: Settings) -> Summary:
    return summarise(simulate(cluster, trace, policy, model, settings))
