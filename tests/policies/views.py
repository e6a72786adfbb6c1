"""Small clusters and views, for tests of one decision."""

import numpy as np

from kais.cluster.model import Cloud, Cluster, Node, Profile, Service
from kais.networks.paper import inference
from kais.scheduling.view import CLOUD, UNLIMITED, new_view

GIB = 2**30


def cluster_of(services=1, nodes=2, cores=4.0, memory=8, **service):
    """Each service takes one core and 1 GiB."""
    return Cluster(
        "test",
        tuple(Service(f"s{k}", 1.0, GIB, Profile(1.0), **service) for k in range(services)),
        ("eap",),
        tuple(Node(f"n{k + 1}", "eap", cores, memory * GIB, speed=1.0) for k in range(nodes)),
        Cloud(8.0, 1.0),
    )


def view_of(cluster, ready):
    """`ready` is [service][node]. Every service is known to run for a second."""
    view = new_view(cluster)
    view.targets.available = True
    view.pools.ready[:, CLOUD] = UNLIMITED
    view.pools.ready[:, 1:] = ready
    view.pools.has_image = True
    view.targets.memory_used[1:] = view.services.memory @ view.pools.ready[:, 1:]
    view.services.samples, view.services.run_time, view.services.log_spread = 50, 1.0, 0.1
    view.services.payload, view.services.deadline = 1000, 5.0
    return view


def actor_state(cluster, view, request):
    state = np.empty(inference.state_width(cluster), np.float32)
    inference.write_actor_state(view, request, 0.0, state)
    return state


def carry_out(view, moves):
    """New replicas are ready at once. Gives the net change."""
    for move in moves:
        view.pools.ready[move.service, move.node] += move.change
        view.targets.memory_used[move.node] += move.change * view.services.memory[move.service]
    return sum(move.change for move in moves)
