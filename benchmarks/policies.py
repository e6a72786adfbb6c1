"""Compares the shipped `kais` with the heuristic in simulation: by part, by service, and on unfamiliar clusters.

With no folder, only on the random clusters. docs/traces.md says how to fill one with `paper.yaml`, `large.yaml` and
their traces, named as in `paper-genai-0.9.csv`.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from kais import Outcome, Run, generate, load_cluster, load_trace
from kais.cluster.model import Cloud, Cluster, Link, Network, Node, Profile, Service, Timing
from kais.networks.file import load_model
from kais.networks.model import Model
from kais.policies.catalogue import resolve
from kais.runs.statistics import interval
from kais.simulation.simulate import simulate
from kais.traces.load import capacities, core_seconds
from kais.traces.patterns import log_uniform
from kais.training.evaluation import Case

UNFAMILIAR_CLUSTERS, MOST_REQUESTS, MOST_FRAMES = 20, 60_000, 60
GIB = 2**30
STAGES = {"constants": "With placement's constants trained", "gnn": "With the GNN trained"}


def unfamiliar_cluster(rng: np.random.Generator) -> Cluster:
    """Training has small nodes, run times within 20 times each other, and links and frames in step with them."""
    services = tuple(
        Service(
            f"service-{index}",
            float(rng.choice([0.1, 0.3, 0.75, 1.5, 2])),
            int(log_uniform(rng, 0.05, 3) * GIB),
            Profile(
                run_time=log_uniform(rng, 0.02, 30),
                payload=int(log_uniform(rng, 2e3, 2e7)),
                image_size=int(log_uniform(rng, 5e6, 8e8)),
                start_time=log_uniform(rng, 0.2, 10),
            ),
            concurrency=int(rng.choice([1, 1, 2, 8])),
        )
        for index in range(rng.integers(3, 50))
    )
    eaps = tuple(f"eap-{index}" for index in range(rng.integers(1, 13)))
    nodes = tuple(
        Node(f"{eap}-{index}", eap, cores, int(cores * log_uniform(rng, 1.5, 4) * GIB), None, log_uniform(rng, 0.4, 2))
        for eap in eaps
        for index, cores in enumerate(rng.choice([2, 4, 6, 8, 16], rng.integers(1, 7)).tolist())
    )
    cloud = Cloud(sum(node.cpu for node in nodes) * log_uniform(rng, 0.2, 4) + 2, log_uniform(rng, 0.8, 3))
    lan = Link(log_uniform(rng, 2e-4, 5e-3), log_uniform(rng, 1e8, 1e10) / 8)
    wan = Link(log_uniform(rng, 0.01, 0.2), log_uniform(rng, 2e7, 1e9) / 8)
    timing = Timing(log_uniform(rng, 0.1, 0.5), log_uniform(rng, 5, 60))
    return Cluster("unfamiliar", services, eaps, nodes, cloud, timing, Network(lan, wan))


def unfamiliar_cases() -> Iterator[Case]:
    for seed in range(UNFAMILIAR_CLUSTERS):
        rng = np.random.default_rng([seed, 2**40])
        cluster, load = unfamiliar_cluster(rng), rng.uniform(0.5, 1.2)
        rate = load * capacities(cluster).sum() / core_seconds(cluster).mean()
        seconds = min(MOST_FRAMES * cluster.timing.frame, MOST_REQUESTS / rate)
        yield cluster, generate(cluster, "mixed", load, seconds, seed)


def _runs(cases: list[Case], policy: str, model: Model | None = None) -> list[Run]:
    return [simulate(cluster, trace, resolve(policy), model) for cluster, trace in cases]


def _row(name: str, runs: list[Run], heuristic: list[Run]) -> None:
    rate, gigabytes = np.mean([(run.throughput_rate, run.wan_bytes / 1e9) for run in runs], axis=0)
    gains = [run.throughput_rate - other.throughput_rate for run, other in zip(runs, heuristic, strict=True)]
    gain, half_width = interval(gains)
    print(f"| {name} | {rate:.3f} | {gain:+.3f} ± {half_width:.3f} | {min(gains):+.3f} | {gigabytes:.3g} |", flush=True)


def _table(title: str, cases: list[Case], variants: dict[str, tuple[str, Model | None]]) -> None:
    print(f"\n| {title} | Answered in time | Over `heuristic` | At worst | WAN GB |\n" + "|---" * 5 + "|")
    heuristic = _runs(cases, "heuristic")
    _row("`heuristic`", heuristic, heuristic)
    for name, (policy, model) in variants.items():
        _row(name, _runs(cases, policy, model), heuristic)


def _ablations(stages: Path | None) -> dict[str, tuple[str, Model | None]]:
    trained = {name: ("kais", load_model(stages / f"{stage}.safetensors")) for stage, name in STAGES.items() if stages}
    return {"`kais`": ("kais", None), **trained, "With no orchestration": ("kais+static+experience", None)}


def _worst_service(run: Run) -> float:
    """Of those with at least 1% of the requests."""
    requests = np.bincount(run.trace.service)
    on_time = np.bincount(run.trace.service, run.results["outcome"] == Outcome.ON_TIME)
    return float(np.min(on_time / np.maximum(requests, 1), where=requests >= len(run.trace) / 100, initial=1))


def _cases(cluster_file: Path) -> list[Case]:
    cluster = load_cluster(cluster_file)
    traces = sorted(cluster_file.parent.glob(f"{cluster_file.stem}-*.csv"))
    return [(cluster, load_trace(trace, cluster)) for trace in traces]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--stages", type=Path, metavar="FOLDER", help="what scripts/train-shipped.py wrote")
    given = parser.parse_args()
    folder, ablations = given.folder, _ablations(given.stages)
    _table("Unfamiliar clusters", list(unfamiliar_cases()), ablations)
    for file in sorted(folder.glob("*.yaml")) if folder else ():
        cases = _cases(file)
        _table(f"`{file.stem}`, {len(cases)} traces", cases, ablations)
        for policy in ("kais", "native"):
            print(f"Worst service under {policy}:", *(f"{_worst_service(run):.3f}" for run in _runs(cases, policy)))


if __name__ == "__main__":
    main()
