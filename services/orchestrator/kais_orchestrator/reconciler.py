"""Makes the moves that no policy is asked about: the starting placement, repairs, and changes to the cluster file."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from kais.cluster.model import CLOUD_NAME, Service
from kais.scheduling.moves import Move, guard
from kais.scheduling.view import View
from kais.state.cluster_state import ClusterState
from kais_orchestrator.fleet import Fleet
from kais_orchestrator.replica_state import ManagedReplica, State

STARTING_PLACEMENT = "the starting placement"  # the reason for its replicas
GONE_AFTER = 5.0  # a node that is unresponsive for this long gets substitutes for its replicas
LAUNCH = ("cpu", "memory", "profile", "burn", "image", "port", "command", "env", "ready", "concurrency")


class Reconciler:
    """Keeps the replicas in step with the cluster file, and with the nodes that are up."""

    def __init__(self, state: ClusterState, fleet: Fleet, overview: Callable[[], View]) -> None:
        self._state, self._fleet, self._overview = state, fleet, overview
        self._unresponsive_since: dict[str, float] = {}
        self._substitutes: dict[str, list[ManagedReplica]] = {}  # by the node that they stand in for
        fleet.on_lost = self._replace

    def begin(self) -> None:
        """Make the starting placement, unless replicas were adopted."""
        if all(replica.node == CLOUD_NAME for replica in self._fleet.replicas.values()):
            for node in self._state.cluster.nodes:
                for service in filter(None, map(self._service, node.replicas)):
                    self._fleet.add(node.name, service, STARTING_PLACEMENT)

    def reconcile(self, now: float) -> None:
        self._cover_unresponsive_nodes(now)
        self._follow_cluster()

    def _replace(self, lost: ManagedReplica) -> None:
        if service := self._service(lost.service.name):
            self._place_near(lost.node, service, f"to replace a lost one: {lost.failure}")

    def _cover_unresponsive_nodes(self, now: float) -> None:
        """Only where a monitor says that the node is unresponsive. A lost monitor says nothing of its nodes."""
        state, cluster = self._state, self._state.cluster
        reporting = {node.name: not state.unresponsive(node.eap) for node in cluster.nodes}
        down = [name for name in reporting if not state.view.targets.available[cluster.target_index[name]]]
        self._unresponsive_since = {name: self._unresponsive_since.get(name, now) for name in down if reporting[name]}
        for name, since in self._unresponsive_since.items():
            if now - since > GONE_AFTER and name not in self._substitutes and name in state.targets:
                held = [self._service(replica.service.name) for replica in self._fleet.at(name) if replica.staying]
                placed = [self._place(service, f"{name} is unresponsive") for service in held if service]
                self._substitutes[name] = [replica for replica in placed if replica]
        for name in self._substitutes.keys() - set(down):
            for replica in self._substitutes.pop(name):
                if name in reporting:
                    self._fleet.retire(replica, f"{name} is back")

    def _follow_cluster(self) -> None:
        """Changed services are renewed one replica at a time, so that a bad change stops at the first."""
        by_service: dict[str, list[ManagedReplica]] = defaultdict(list)
        for replica in self._fleet.replicas.values():
            by_service[replica.service.name].append(replica)
        for name, replicas in by_service.items():
            service = self._service(name)
            for replica in replicas:
                if service is None or replica.node not in self._state.cluster.target_index:
                    self._fleet.retire(replica, f"its {'node' if service else 'service'} has left the cluster")
            if not service or not (old := [r for r in replicas if r.staying and _differ(r.service, service)]):
                continue
            unready = [replica for replica in old if replica.state != State.READY]
            settled = all(replica.state == State.READY and replica.staying for replica in replicas)
            first = min(old, key=lambda replica: replica.node == CLOUD_NAME)
            for replica in unready or ([first] if settled else []):
                self._fleet.retire(replica, "its service has changed")
                self._place_near(replica.node, service, "its service has changed")

    def _place_near(self, node: str, service: Service, reason: str) -> None:
        cluster = self._state.cluster
        target = cluster.target_index.get(node)
        if target is None or node in self._substitutes or (target and cluster.nodes[target - 1].cordoned):
            self._place(service, reason)
        else:
            self._fleet.add(node, service, reason)

    def _place(self, service: Service, reason: str) -> ManagedReplica | None:
        """On a node that has its image if there is one, and else where most memory is free."""
        cluster, view = self._state.cluster, self._overview()
        index = cluster.service_index[service.name]
        view.services.min_replicas = 0  # or the guard would add moves of its own
        order = np.lexsort((view.targets.memory_used[1:] - view.targets.memory[1:], ~view.pools.has_image[index, 1:]))
        allowed = guard(view, (Move(int(node) + 1, index, 1) for node in order))
        return self._fleet.add(cluster.target_names[allowed[0].node], service, reason) if allowed else None

    def _service(self, name: str) -> Service | None:
        cluster = self._state.cluster
        return cluster.services[cluster.service_index[name]] if name in cluster.service_index else None


def _differ(old: Service, new: Service) -> bool:
    """What was measured of a real service does not change how it is started."""
    fields = [field for field in LAUNCH if field != "profile" or new.synthetic]
    return old is not new and any(getattr(old, field) != getattr(new, field) for field in fields)
