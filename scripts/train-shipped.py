"""Trains the shipped `kais` model from nothing, on random clusters and generated workloads alone.

The model learns one part at a time. A stage's result is the mean of its later steps' weights, as each step is noisy. It
is kept only if it clearly wins, as in `kais train`, on generated cases that no stage has trained on. These are several
times as long as an episode, as a placement can pay at first and do harm later. Each stage's result is saved, for the
ablations of `benchmarks.policies`. The first is only a warm-up for the second, and is neither judged nor saved.

The actor for nodes stays at zero, so that where the WAN is free, dispatch is exactly the heuristic's.
"""

import argparse
import contextlib
import sys
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from kais.cluster.model import Cluster
from kais.networks.file import save_model
from kais.networks.kais.modules import initial_model
from kais.networks.model import Model
from kais.parallel import cores, run_all
from kais.policies.catalogue import resolve
from kais.runs.statistics import interval
from kais.traces.trace import Trace
from kais.training.evaluation import Case, Gain, score
from kais.training.kais.episodes import episode, settled
from kais.training.kais.evolution import ENCODER, PLACEMENT, EvolutionLearner, Phase

TRAINING, HELD_OUT = range(600), range(600, 720)  # the cases' seeds
WARM_UP, LENGTH, COLD = 1.5, 2.0, 0.25  # in lengths of an episode; the share of cases that have no warm-up
HELD_OUT_LENGTH, FEWEST_FRAMES = 6.0, 40  # the second is of a case that placement learns from
FIRST_KEPT = 0.4  # the share of a stage's steps that is left out of its mean
PRICE = 0.7  # the share of the objective's cost in bytes that counts, so that the rate comes first
HEADS = {"q_linear": 1.5, "q": 1.0, "g": 1.0, "sight": 2.0}
STAGES = {  # what each trains, its steps, its learning rate, and the length of its episodes
    "linear": ({"cloud_linear": 3.0}, 240, 0.05, 0.7),
    "dispatch": ({"cloud_linear": 2.0, "cloud_actor": 1.0}, 300, 0.02, 1.0),
    "constants": ({"constants": 4.0}, 100, 0.04, 2.0),
    "gnn": (ENCODER | HEADS, 70, 0.02, 1.5),
}

Item = TypeVar("Item")
Result = TypeVar("Result")


def case(seed: int) -> Case:
    rng = np.random.default_rng([seed, 2**33])
    if rng.random() < COLD:
        return episode(None, [], rng, LENGTH)
    cluster, trace = episode(None, [], rng, WARM_UP + LENGTH)
    return settled(cluster, trace, trace.seconds * WARM_UP / (WARM_UP + LENGTH))


def long_case(seed: int) -> Case:
    return episode(None, [], np.random.default_rng([seed, 2**33]), HELD_OUT_LENGTH)


def teaches(stage: str, cluster: Cluster, trace: Trace) -> bool:
    if STAGES[stage][0].keys() & PLACEMENT.keys():
        return trace.seconds >= FEWEST_FRAMES * cluster.timing.frame
    return cluster.has_cloud


def drawn(cases: Sequence[Case], rng: np.random.Generator, length: float) -> Case:
    cluster, trace = cases[rng.integers(len(cases))]
    return cluster, trace.clip(0, trace.seconds * length / LENGTH)


def objective(model: Model, held_out: Case) -> float:
    result = score([held_out], resolve("kais"), model)
    return PRICE * result.objective + (1 - PRICE) * result.throughput_rate


def trained(start: Model, stage: str, cases: Sequence[Case], workers: int) -> Model:
    (scales, steps, rate, length), seed = STAGES[stage], list(STAGES).index(stage)
    useful = [each for each in cases if teaches(stage, *each)]
    phase = Phase(0.0, 1.0, scales, rate, length, PRICE)
    with contextlib.closing(
        EvolutionLearner(None, [], start, seed, workers, [phase], partial(drawn, useful))
    ) as learner:
        weights = []
        for step in range(steps):
            learner.step(step / steps)
            weights.append(learner.model.params)
    kept = weights[round(FIRST_KEPT * steps) :]
    mean = {name: np.mean([each[name] for each in kept], axis=0, dtype=float) for name in start.params}
    notes = {"trained on": "random clusters and generated workloads"}
    return Model("kais", {name: value.astype(np.float32) for name, value in mean.items()}, notes=notes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a folder, for kais.safetensors and each stage's result")
    parser.add_argument("--workers", type=int, default=cores())
    given = parser.parse_args()

    def mapped(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        return run_all([partial(function, item) for item in items], given.workers, lambda: None)

    training = [each for each in mapped(case, TRAINING) if len(each[1])]
    held_out = [each for each in map(long_case, HELD_OUT) if len(each[1])]
    model = initial_model()
    best = np.array(mapped(partial(objective, model), held_out))
    warm_up, *stages = STAGES
    start = trained(model, warm_up, training, given.workers)
    for stage in stages:
        candidate = trained(start, stage, training, given.workers)
        save_model(candidate, given.out / f"{stage}.safetensors")
        results = np.array(mapped(partial(objective, candidate), held_out))
        gain = Gain(*interval(results - best))
        print(f"{stage}: {gain} on the best so far, {'kept' if gain.is_win else 'not kept'}", file=sys.stderr)
        if gain.is_win:
            model, start, best = candidate, candidate, results
    save_model(model, given.out / "kais.safetensors")


if __name__ == "__main__":
    main()
