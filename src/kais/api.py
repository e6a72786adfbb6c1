"""Offers `kais simulate` as a function."""

from collections.abc import Callable
from pathlib import Path

from kais.cluster.model import Cluster
from kais.networks.file import model_for
from kais.policies.catalogue import resolve
from kais.policies.plugins import Given
from kais.runs.run import Run
from kais.simulation import simulate as simulator
from kais.traces.trace import Trace

Part = str | Callable | None


def simulate(
    cluster: Cluster,
    trace: Trace,
    policy: str = "kais",
    *,
    dispatch: Part = None,
    orchestrate: Part = None,
    dequeue: Part = None,
    model: str | Path | None = None,
    seed: int = 0,
) -> Run:
    """A part replaces the policy's own. It is a name, as on the command line, or your function or class itself."""
    parts = (
        part if part is None or isinstance(part, str) else Given.of(part) for part in (dispatch, orchestrate, dequeue)
    )
    chosen = resolve(policy, *parts)
    weights = model_for(chosen, cluster, Path(model) if model else None)
    return simulator.simulate(cluster, trace, chosen, weights, simulator.Settings(seed))
