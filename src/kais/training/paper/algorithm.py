"""Implements the learning half of the paper's Algorithm 1, with no I/O and no clock.

A simulation or a live cluster feeds it.
"""

import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from kais.cluster.model import Cluster
from kais.errors import InputError
from kais.networks.model import Model, Params
from kais.networks.paper import inference
from kais.networks.paper.modules import Encoder, GpgNetwork, initial_model, three_tiers
from kais.policies.gpg import NO_NODE
from kais.training.paper import cmmac, gpg
from kais.training.paper.settings import PaperSettings
from kais.training.paper.transitions import Rows, TransitionStream, joined, padded

DEFAULTS = PaperSettings()
PADDED_TO = 6  # frames, so that episodes of many lengths share a compiled update


class Algorithm1:
    """Learns a `paper` model from experience.

    Tell it what was `decided`, `finished` and `planned`, by any one clock, and let it `learn` into `model`.
    """

    def __init__(
        self,
        cluster: Cluster,
        start: Model | None,
        seed: int,
        settings: PaperSettings = DEFAULTS,
        encoder: Encoder = three_tiers,
    ) -> None:
        self._cluster, self._settings = cluster, settings
        self.model = start or initial_model(cluster, seed, encoder)
        self.updates = 0
        self._network = GpgNetwork(inference.scaling_actions(len(cluster.services)), encoder)
        self._stream = TransitionStream(cluster, settings)
        self._frames: list[Rows] = []
        self._learned: dict[str, Any] = {
            "cmmac": _at_rest(cmmac.OPTIMISER, self._part("actor", "critic")),
            "gpg": _at_rest(gpg.OPTIMISER, self._gpg_part()),
            "target": self._part("critic"),
            "reward_totals": np.zeros(settings.episode_frames),
            "episodes": np.zeros(settings.episode_frames),
        }

    def decided(self, rows: Rows, times: np.ndarray | float) -> None:
        """`Cmmac.experience()`, in the order of time."""
        if rows:
            self._check_decisions(rows)
            self._stream.decided(rows, np.broadcast_to(times, rows["eap"].shape))

    def finished(self, arrivals: np.ndarray, ends: np.ndarray, on_time: np.ndarray) -> None:
        if len(arrivals) != len(on_time) or not np.isfinite(arrivals).all():
            raise InputError("experience: each request that ended needs a finite age and an outcome")
        self._stream.finished(arrivals, ends, on_time)

    def learn(self, now: float) -> None:
        self._learn_dispatch(self._stream.ready(now))

    def planned(self, rows: Rows) -> None:
        """`Gpg.experience()`. The queues at the start of a frame give the reward for the one before."""
        if not rows:
            return
        self._check_frames(rows)
        if self._frames and self._frames[0]["chosen"].shape[1] != rows["chosen"].shape[1]:
            self._frames.clear()  # the orchestrator came back with another H
        for frame in range(len(rows["chosen"])):
            self._frames.append({name: column[frame : frame + 1] for name, column in rows.items()})
            if len(self._frames) > self._settings.episode_frames:
                self._end_episode()

    def end_sequence(self) -> None:
        """Learn from all that is left, as what comes next does not follow from it."""
        self._learn_dispatch(self._stream.end_sequence())
        self._end_episode()
        self._frames.clear()

    def state(self) -> dict[str, np.ndarray]:
        """All that was learned, without the experience that waits for its update."""
        leaves = jax.tree.leaves((self.model.params, self._learned, self.updates))
        return {f"algorithm/{place}": np.array(leaf) for place, leaf in enumerate(leaves)}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        own = self.state()
        if any(name not in state or state[name].size != leaf.size for name, leaf in own.items()):
            raise InputError("the checkpoint was made for another cluster, or with another episode_frames")
        structure = jax.tree.structure((self.model.params, self._learned, self.updates))
        leaves = [state[name].reshape(leaf.shape).copy() for name, leaf in own.items()]
        params, self._learned, updates = jax.tree.unflatten(structure, leaves)
        self.model, self.updates = Model("paper", params), int(updates)

    def _learn_dispatch(self, batches: Iterable[cmmac.Transitions]) -> None:
        learned, params, updates = self._learned, self._part("actor", "critic"), 0
        for batch in batches:
            params, learned["cmmac"] = cmmac.update(
                params, learned["cmmac"], learned["target"], batch, self._settings.discount
            )
            updates += 1
        if updates:
            self._adopt(params, updates)

    def _end_episode(self) -> None:
        learned, length = self._learned, PADDED_TO * math.ceil(self._settings.episode_frames / PADDED_TO)
        learned["target"] = self._part("critic")
        if (frames := len(self._frames) - 1) < 1:
            return
        rows, self._frames = joined(self._frames), self._frames[-1:]
        rewards = gpg.orchestration_reward(rows["queues"][1:])
        learned["reward_totals"][:frames] += rewards
        learned["episodes"][:frames] += 1
        advantages = gpg.returns(rewards) - gpg.baseline(
            learned["reward_totals"][:frames], learned["episodes"][:frames]
        )
        rows = {name: padded(column[:frames], length) for name, column in rows.items()}
        graph = inference.Graph(*(rows[name] for name in inference.Graph._fields))
        episode = gpg.Episode(graph, rows["chosen"], rows["scalings"], np.pad(advantages, (0, length - frames)))
        params, learned["gpg"] = gpg.update(self._gpg_part(), learned["gpg"], self._network, episode)
        self._adopt(params)

    def _adopt(self, params: Params, updates: int = 1) -> None:
        self.model = Model("paper", self.model.params | {name: np.asarray(value) for name, value in params.items()})
        self.updates += updates

    def _part(self, *networks: str) -> Params:
        return {name: value for name, value in self.model.params.items() if name.startswith(networks)}

    def _gpg_part(self) -> Params:
        return {name: value for name, value in self.model.params.items() if not name.startswith(("actor", "critic"))}

    def _check_decisions(self, rows: Rows) -> None:
        cluster, targets = self._cluster, len(self._cluster.target_names)
        widths = {"state": (inference.state_width(cluster),), "mask": (targets,)}
        _check(rows, {"eap": (), "cloud_queue": (), "action": (), **widths})
        _check_indices(rows, eap=range(len(cluster.eaps)), action=range(targets))
        if not rows["mask"][np.arange(len(rows["action"])), rows["action"]].all():
            raise InputError("experience: an action is one that its mask rules out")

    def _check_frames(self, rows: Rows) -> None:
        nodes, eaps, services = len(self._cluster.nodes), len(self._cluster.eaps), len(self._cluster.services)
        picks = (np.shape(rows.get("chosen", ())) or (0,))[-1:]
        graph = (nodes, inference.NODE_SCALARS + services), (eaps, inference.EAP_FEATURES), (inference.CLOUD_FEATURES,)
        shapes = dict(zip(inference.Graph._fields, (*graph, (eaps, nodes)), strict=True))
        _check(rows, shapes | {"queues": (nodes,), "chosen": picks, "scalings": picks})
        _check_indices(rows, chosen=range(NO_NODE, nodes), scalings=range(inference.scaling_actions(services)))


def _at_rest(optimiser: Any, params: Params) -> Any:
    """Adam's moments before its first step. JAX would compile once for each shape to make these zeros."""
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), jax.eval_shape(optimiser.init, params))


def _check(rows: Rows, shapes: dict[str, tuple[int, ...]]) -> None:
    count = max(next(iter(rows.values())).shape[:1], default=0)
    if not count or {name: column.shape for name, column in rows.items()} != {
        n: (count, *s) for n, s in shapes.items()
    }:
        raise InputError("experience: its shapes do not fit this cluster's nodes and services")
    if not all(np.isfinite(column).all() for column in rows.values() if column.dtype.kind == "f"):
        raise InputError("experience: it holds NaN or infinity")


def _check_indices(rows: Rows, **ranges: range) -> None:
    for name, allowed in ranges.items():
        if rows[name].dtype.kind != "i" or not np.isin(rows[name], allowed).all():
            raise InputError(f"experience: {name} must be a whole number from {allowed[0]} to {allowed[-1]}")
