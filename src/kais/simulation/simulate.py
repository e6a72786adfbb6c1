"""Simulates a named policy on a trace."""

from functools import partial

import numpy as np

from kais.cluster.model import Cluster
from kais.networks.file import check_fits, model_for
from kais.networks.model import Model
from kais.policies.catalogue import Policy
from kais.policies.interfaces import Context
from kais.runs.run import Run
from kais.simulation.settings import Settings
from kais.simulation.simulation import Simulation
from kais.traces.trace import Trace

__all__ = ["Settings", "prepare", "simulate"]

DEFAULTS = Settings()


def simulate(
    cluster: Cluster, trace: Trace, policy: Policy, model: Model | None = None, settings: Settings = DEFAULTS
) -> Run:
    """Without a `model`, a learned policy uses the shipped one."""
    simulation = prepare(cluster, trace, policy, model, settings)
    simulation.run_until()
    details = {"seed": settings.seed, "pace": settings.pace, "decide_in": settings.decide_in}
    return simulation.result(policy.name, details)


def prepare(
    cluster: Cluster, trace: Trace, policy: Policy, model: Model | None = None, settings: Settings = DEFAULTS
) -> Simulation:
    if model is None or not policy.learned:
        model = model_for(policy, cluster, None)
    else:
        check_fits(model, cluster)
    foresight = partial(_rates, cluster, trace) if policy.needs_foresight else None
    context = Context(cluster, model, settings.seed, settings.high_value_nodes, foresight=foresight)
    parts = policy.make_dispatch(context), policy.make_orchestration(context), policy.make_dequeue(context)
    return Simulation(cluster, trace, *parts, settings)


def _rates(cluster: Cluster, trace: Trace, start: float, end: float) -> np.ndarray:
    coming = trace.clip(start, end - start)
    counts = np.zeros((len(cluster.eaps), len(cluster.services)))
    np.add.at(counts, (coming.eap, coming.service), 1)
    return counts / (end - start)
