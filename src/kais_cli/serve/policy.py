"""Gets a policy ready for a live cluster: it finds the starting model, and compiles ahead."""

from pathlib import Path

from kais.cluster.model import Cluster
from kais.errors import InputError
from kais.networks.file import model_for
from kais.networks.model import Model
from kais.policies.catalogue import Policy
from kais.policies.interfaces import Context


def starting_model(policy: Policy, cluster: Cluster, path: Path | None) -> Model | None:
    """The one that was given or shipped. `paper` may have neither, and then the trainer makes one and learns."""
    if policy.needs_foresight:
        raise InputError("gsp-ss is told the next frame's rates, so it runs only in `kais simulate`")
    return None if policy.learned == "paper" and path is None else model_for(policy, cluster, path)


def compile_once(policy: Policy, cluster: Cluster, model: Model | None) -> None:
    """Fill the cache of compiled code here, so that the cluster's processes do not all do it side by side."""
    from kais_dispatcher.arithmetic import Arithmetic

    Arithmetic().warm_up(cluster)
    if model or policy.learned != "paper":
        context = Context(cluster, model)
        policy.make_dequeue(context)
        policy.make_dispatch(context).warm_up()
        policy.make_orchestration(context).warm_up()
