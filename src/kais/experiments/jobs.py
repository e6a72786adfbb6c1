"""Runs one training, or one trial."""

import time
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from statistics import median
from typing import Any

import numpy as np

from kais.cluster.model import Cluster
from kais.experiments.design import Size, Training, Trial
from kais.experiments.encoders import EncodedGpg, encoder_named
from kais.experiments.workloads import Workloads
from kais.networks.model import Model
from kais.policies.catalogue import resolve
from kais.policies.interfaces import Context
from kais.runs.run import Outcome, Run
from kais.scheduling.view import Request
from kais.simulation.engine import Stop
from kais.simulation.simulate import Settings, prepare
from kais.simulation.simulation import Simulation
from kais.traces.trace import Trace
from kais.training.paper.algorithm import Algorithm1
from kais.training.paper.learner import episode_seconds, learn_from, learn_placement
from kais.training.paper.settings import PLACING, PaperSettings

Measures = dict[str, Any]  # each a number, or a list of them
TIMED_REQUESTS = 50  # in each frame


def episodes_of(training: Training, size: Size) -> int:
    return size.episodes if resolve(training.policy).dispatch == "cmmac" else size.encoder_episodes


def settings_of(training: Training, size: Size) -> PaperSettings:
    """Episodes last as many seconds whatever the frame, so that every time scale has an equal budget."""
    conditions = training.conditions
    frames = 1 / (conditions.slot_scale * conditions.frame_scale)
    return PaperSettings(
        balance=training.balance,
        hindsight=round(PaperSettings.hindsight / conditions.slot_scale),
        episode_frames=max(round(size.episode_frames * frames), 1),
        first_episode_frames=max(round(PaperSettings.first_episode_frames * frames), 1),
        high_value_nodes=conditions.high_value_nodes,
    )


def train(training: Training, stages: Collection[float], workloads: Workloads) -> dict[float, Model]:
    """The model at each of `stages`, from 0 for the untrained one to 1."""
    cluster, settings = workloads.cluster(training.conditions), settings_of(training, workloads.size)
    algorithm = Algorithm1(cluster, None, training.seed, settings, encoder_named(training.encoder, cluster))
    episodes, models = episodes_of(training, workloads.size), dict.fromkeys(stages, algorithm.model)
    for episode in range(episodes):
        seconds = episode_seconds(cluster, settings.frames_at(episode / episodes))
        trace = workloads.requests(training.conditions, seconds, False, training.seed, episode)
        trial = Trial(training.policy, training.conditions, training, seed=training.seed * episodes + episode)
        if resolve(trial.policy).dispatch == "cmmac":
            learn_from(_simulation(trial, cluster, trace, algorithm.model, trial.seed), algorithm)
        if resolve(trial.policy).orchestrate == "gpg":
            learn_placement(partial(_simulation, replace(trial, policy=PLACING), cluster, trace), algorithm, trial.seed)
        models |= {stage: algorithm.model for stage in stages if round(stage * episodes) == episode + 1}
    return models


def measure(trial: Trial, model: Model | None, workloads: Workloads) -> Measures:
    """The mean over its clips, which every trial with the same conditions and seed shares."""
    size, cluster = workloads.size, workloads.cluster(trial.conditions)
    seconds, clips = size.clip_frames * workloads.frame, []
    for number in range(size.baseline_clips if trial.many_clips else size.clips):
        trace = workloads.requests(trial.conditions, seconds, True, trial.seed, number)
        simulation = _simulation(trial, cluster, trace, model, trial.seed)
        if trial.timed:
            clips.append(_delays(simulation))
            continue
        if trial.learning and trial.training:
            learn_from(simulation, Algorithm1(cluster, model, trial.seed, settings_of(trial.training, size)))
        simulation.run_until()
        frames = size.clip_frames * len(trial.conditions.patterns)
        clips.append(_figures(simulation.result(trial.policy), workloads.frame, frames))
    return {name: np.mean([clip[name] for clip in clips], axis=0).tolist() for name in clips[0]}


def _simulation(trial: Trial, cluster: Cluster, trace: Trace, model: Model | None, seed: int) -> Simulation:
    """`seed` is GPG's."""
    policy, conditions = resolve(trial.policy), trial.conditions
    settings = Settings(
        trial.seed,
        "slot" if conditions.paced else "arrival",
        "cloud" if trial.in_cloud else "eap",
        conditions.high_value_nodes,
    )
    if trial.training is None:
        return prepare(cluster, trace, policy, model, settings)
    context, encoder = Context(cluster, model, seed, conditions.high_value_nodes), trial.training.encoder
    places = (
        policy.make_orchestration(context) if encoder == "gpg" else EncodedGpg(context, encoder_named(encoder, cluster))
    )
    return Simulation(cluster, trace, policy.make_dispatch(context), places, policy.make_dequeue(context), settings)


def _figures(run: Run, frame: float, frames: int) -> Measures:
    """`busy_spread` is the standard deviation, over the nodes, of the share of its CPU that each used."""
    results, cluster = run.results, run.cluster
    of_frame = np.minimum(run.trace.time // frame, frames - 1).astype(int)
    on_time = np.bincount(of_frame, results["outcome"] == Outcome.ON_TIME, frames)
    cores = np.array([service.cpu for service in cluster.services])[run.trace.service]
    work = np.nan_to_num(run.held) * cores
    used = np.bincount(np.maximum(results["target"], 0), work, len(cluster.target_names))[1:]
    return {
        "throughput_rate": run.throughput_rate,
        "wan_bytes": run.wan_bytes,
        "wan_and_lan_bytes": run.wan_bytes + run.lan_bytes,
        "busy_spread": np.std(used / [node.cpu * frame * frames for node in cluster.nodes]),
        "by_frame": on_time / np.maximum(np.bincount(of_frame, minlength=frames), 1),
    }


def _delays(simulation: Simulation) -> Measures:
    """The seconds of CPU for one decision and for one plan, with its embeddings, on the states that a run meets."""
    trace, dispatch, decisions, plans = simulation.trace, simulation.dispatch, [], []
    dispatch.warm_up()
    simulation.orchestration.warm_up()
    payloads = [service.profile.payload if service.profile else 0 for service in simulation.cluster.services]
    while (stop := simulation.advance()) is not Stop.DONE:
        if stop is Stop.DECIDE:
            simulation.decide()
            continue
        moves, seconds = _timed(simulation.plan)
        plans.append(seconds)
        for row in np.arange(TIMED_REQUESTS) * len(trace) // TIMED_REQUESTS:
            eap, service = int(trace.eap[row]), int(trace.service[row])
            request = Request(eap, service, float(trace.deadline[row]), float(payloads[service]))
            decisions.append(_timed(dispatch.choose, simulation.view(eap), request, simulation.now)[1])
        simulation.apply(moves)
    return {"dispatch_seconds": median(decisions), "orchestration_seconds": median(plans)}


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.thread_time()
    return function(*arguments), time.thread_time() - start
