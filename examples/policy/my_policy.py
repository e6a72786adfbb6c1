"""Defines a dispatch, an orchestration and a dequeue strategy. Use any of them alone, or all three."""

import numpy as np

import kais


def nearest_in_time(view, request, now):
    """Stay at the request's own eAP if that should meet the deadline. Otherwise go wherever is soonest."""
    targets = np.flatnonzero(kais.mask(view, request.service))
    finish = {target: kais.estimate(view, request, target, now).finish for target in targets}
    near = [t for t in targets if view.targets[t].eap == request.eap and finish[t] < request.deadline / 2]
    return min(near or targets, key=finish.get)


def relieve_the_busiest(view, now):
    """Give one more replica to the service with the most requests per replica, on the node with most free memory."""
    replicas = (view.pools.ready + view.pools.starting)[:, 1:].sum(axis=1)  # target 0 is the cloud
    pressure = view.pools.load.sum(axis=1) / (replicas + 0.5)
    service = pressure.argmax()
    node = 1 + (view.targets.memory - view.targets.memory_used)[1:].argmax()
    return [kais.Move(node, service, +1, f"{pressure[service]:.1f} requests a replica")] if pressure.max() > 1 else []


def shortest_first(request, now):
    """The highest goes first."""
    return -request.expected
