"""Turns the eAPs' decisions and the requests' outcomes, as they stream in, into cMMAC's batches of transitions."""

from collections import Counter, deque
from collections.abc import Iterator, Sequence

import numpy as np

from kais.cluster.model import Cluster
from kais.networks.paper import inference
from kais.training.paper.cmmac import Transitions, dispatch_reward
from kais.training.paper.settings import PaperSettings

Rows = dict[str, np.ndarray]  # columns of equal length


def joined(parts: Sequence[Rows]) -> Rows:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def padded(column: np.ndarray, length: int) -> np.ndarray:
    """Its rows, repeated up to `length`, so that a compiled update sees one shape."""
    return column[np.arange(length) % len(column)]


class TransitionStream:
    """Turns decisions and their outcomes into transitions.

    Each decision is one, with the reward of its slot, to the state of that eAP's next decision.
    Times are seconds on the feeder's clock.
    """

    def __init__(self, cluster: Cluster, settings: PaperSettings) -> None:
        self._cluster, self._settings = cluster, settings
        self._open: deque[Rows] = deque()  # decisions whose slots may yet be charged with a miss
        self._rewarded: list[Rows] = []
        self._ended: Counter[int] = Counter()  # by slot
        self._missed: Counter[int] = Counter()

    def decided(self, rows: Rows, times: np.ndarray) -> None:
        self._open.append(rows | {"slot": self._slots(times)})

    def finished(self, arrivals: np.ndarray, ends: np.ndarray, on_time: np.ndarray) -> None:
        slots = np.maximum(self._slots(arrivals), self._slots(ends) - self._settings.hindsight)
        self._ended.update(slots.tolist())
        self._missed.update(slots[~on_time].tolist())

    def ready(self, now: float) -> Iterator[Transitions]:
        """The full batches from slots whose rewards are settled."""
        settled = now // self._cluster.timing.slot - self._settings.hindsight
        self._reward(settled)
        if sum(len(rows["eap"]) for rows in self._rewarded) > self._settings.batch:
            yield from self._batches(whole=True)

    def end_sequence(self) -> Iterator[Transitions]:
        """What comes next does not follow from what came before."""
        self._reward(np.inf)
        if self._rewarded:
            yield from self._batches(whole=False)
        self._rewarded = []

    def _slots(self, times: np.ndarray) -> np.ndarray:
        return (times // self._cluster.timing.slot).astype(int)

    def _reward(self, settled: float) -> None:
        parts = []
        while self._open and self._open[0]["slot"][-1] < settled:
            parts.append(self._open.popleft())
        if parts:
            self._rewarded.append(self._with_rewards(joined(parts)))
        oldest = min(self._open[0]["slot"][0], settled) if self._open else settled
        for slot in [slot for slot in self._ended if slot < oldest]:
            del self._ended[slot], self._missed[slot]

    def _with_rewards(self, rows: Rows) -> Rows:
        """The critic's global state is the actor's, the cloud's queue, every eAP's queue, and which agent it is."""
        state, eap, eaps = rows["state"], rows["eap"], len(self._cluster.eaps)
        slots, of_row, counts = np.unique(rows["slot"], return_inverse=True, return_counts=True)
        missed = np.array([self._missed[slot] / max(self._ended[slot], 1) for slot in slots.tolist()])
        nodes = inference.node_rows(state[counts.cumsum() - 1], len(self._cluster.nodes))
        usage = nodes[:, inference.CPU : inference.MEMORY + 1].reshape(len(slots), -1)
        queues = np.zeros((len(slots), eaps))
        queues[of_row, eap] = state[:, len(self._cluster.services) + inference.EAP_QUEUE]
        columns = state, rows["cloud_queue"][:, None], queues[of_row], np.eye(eaps)[eap]
        return {name: rows[name] for name in ("eap", "mask", "action")} | {
            "global_state": np.concatenate(columns, axis=1, dtype=np.float32),
            "reward": dispatch_reward(missed, usage, self._settings.balance).astype(np.float32)[of_row],
        }

    def _batches(self, whole: bool) -> Iterator[Transitions]:
        rows, size = joined(self._rewarded), self._settings.batch
        following = np.full(len(rows["eap"]), -1)
        for eap in np.unique(rows["eap"]):
            own = np.flatnonzero(rows["eap"] == eap)
            following[own[:-1]] = own[1:]
        usable = np.flatnonzero(following >= 0)
        usable = usable[: len(usable) // size * size] if whole else usable
        self._rewarded = [{name: np.delete(column, usable, axis=0) for name, column in rows.items()}]
        for first in range(0, len(usable), size):
            at, states = padded(usable[first : first + size], size), rows["global_state"]
            yield Transitions(
                states[at, : inference.state_width(self._cluster)],
                states[at],
                states[following[at]],
                rows["mask"][at],
                rows["action"][at],
                rows["reward"][at],
                np.arange(size) < len(usable) - first,
            )
