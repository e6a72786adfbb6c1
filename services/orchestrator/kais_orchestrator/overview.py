"""Makes the view that placement is decided on."""

from kais.scheduling.view import View
from kais.state.cluster_state import ClusterState
from kais_orchestrator.demand import RequestCounts, with_demand
from kais_orchestrator.fleet import Fleet
from kais_orchestrator.replica_state import State


def count(state: ClusterState, counts: RequestCounts) -> None:
    for eap, report in state.reports.items():
        if not report.dispatcher_unresponsive:
            counts.read(eap, report.demand)


def overview(state: ClusterState, fleet: Fleet, counts: RequestCounts) -> View:
    """The monitors' reports and the dispatchers' demand. Of the edge's replicas, the fleet knows better than they."""
    cluster = state.cluster
    count(state, counts)
    view = with_demand(state.view, cluster, (report.demand for report in state.reports.values()))
    view.services.arrivals = [counts.arrivals[name] for name in cluster.service_index]
    ready, starting, has_image = view.pools.ready, view.pools.starting, view.pools.has_image
    memory_used = view.targets.memory_used
    ready[:, 1:] = starting[:, 1:] = memory_used[1:] = 0
    for replica in fleet.replicas.values():
        target, service = cluster.target_index.get(replica.node), cluster.service_index.get(replica.service.name)
        if target and not fleet.backs_off(replica):
            memory_used[target] += replica.service.memory
        if target and service is not None and replica.staying:
            (ready if replica.state == State.READY else starting)[service, target] += 1
    for node, name in fleet.images:
        if node in cluster.target_index and name in cluster.service_index:
            has_image[cluster.service_index[name], cluster.target_index[node]] = True
    return view
