"""Turns the replica counts that an autoscaler wants into moves, placed as Kubernetes' own scheduler would."""

from collections.abc import Callable

import numpy as np

from kais.scheduling.moves import Move, idle_replicas, replica_counts
from kais.scheduling.view import CLOUD, View


def moves_toward(view: View, wanted: np.ndarray, reason: Callable[[int], str]) -> list[Move]:
    """Removals first, so that additions can have their memory. What fits nowhere waits, as a pending Pod does."""
    services = view.services
    wanted = np.clip(wanted, services.min_replicas, services.max_replicas)
    counts = replica_counts(view)
    if (wanted == counts.sum(axis=1)).all():
        return []
    free = view.targets.memory - view.targets.memory_used
    changes = _removals(view, wanted, counts, free) + _additions(view, wanted, counts, free)
    return [Move(node, service, change, reason(service)) for node, service, change in changes]


def _removals(view: View, wanted: np.ndarray, counts: np.ndarray, free: np.ndarray) -> list[tuple[int, int, int]]:
    """Idle replicas before busy ones, and from the node that has most of them."""
    idle, ready = idle_replicas(view), view.pools.ready * view.targets.available
    ready[:, CLOUD] = 0
    changes = []
    for service in map(int, np.flatnonzero(counts.sum(axis=1) > wanted)):
        while counts[service].sum() > wanted[service] and ready[service].any():
            node = int(np.lexsort((-free, counts[service], idle[service] > 0, ready[service] > 0))[-1])
            if idle[service, node] > 0:
                idle[service, node] -= 1
                free[node] += view.services.memory[service]
            ready[service, node] -= 1
            counts[service, node] -= 1
            changes.append((node, service, -1))
    return changes


def _additions(view: View, wanted: np.ndarray, counts: np.ndarray, free: np.ndarray) -> list[tuple[int, int, int]]:
    """Spread over nodes; then to the least promised CPU, a node with the image, and the most free memory.

    Services take turns, so that none takes all that is left.
    """
    cores, memory, cpu = view.targets.cpu, view.services.memory, view.services.cpu
    usable = view.targets.available & ~view.targets.cordoned
    usable[CLOUD] = False
    missing = wanted - counts.sum(axis=1)
    changes = []
    while (missing > 0).any():
        service = int(np.argmax(missing / np.maximum(wanted, 1)))
        fits = usable & (free >= memory[service]) & (cores >= cpu[service])
        if not fits.any():
            missing[service] = 0
            continue
        promised = cpu @ counts / cores
        node = int(np.lexsort((-free, ~view.pools.has_image[service], promised, counts[service], ~fits))[0])
        free[node] -= memory[service]
        counts[service, node] += 1
        missing[service] -= 1
        changes.append((node, service, 1))
    return changes
