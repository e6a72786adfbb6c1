"""Makes the moves that no policy is asked about: the starting placement, repairs, and changes to the cluster file."""

from collections.abc import Callable

from kais.cluster.eligibility import cloud_shares, where_it_cannot_run
from kais.cluster.model import CLOUD_NAME, Cluster, Service
from kais.scheduling.view import View
from kais.state.cluster_state import ClusterState
from kais_orchestrator.fleet import Fleet
from kais_orchestrator.replica_state import ManagedReplica
from kais_orchestrator.rollout import Rollout
from kais_orchestrator.siting import is_open_to, roomy_node

STARTING_PLACEMENT = "the starting placement"  # the reason for its replicas
GONE_AFTER = 5.0  # a node that is unresponsive for this long gets substitutes for its replicas


class Reconciler:
    """Keeps the replicas in step with the cluster file, and with the nodes that are up."""

    def __init__(self, state: ClusterState, fleet: Fleet, overview: Callable[[], View]) -> None:
        self._state, self._fleet, self._overview = state, fleet, overview
        self._unresponsive_since: dict[str, float] = {}
        self._substitutes: dict[str, list[ManagedReplica]] = {}  # by the node that they stand in for
        self._rollout = Rollout(state, fleet, overview)
        self._unserved: tuple[Cluster | None, list[str]] = None, []
        fleet.on_lost = self._replace

    def begin(self) -> None:
        """Make the starting placement, unless replicas were adopted."""
        if all(replica.node == CLOUD_NAME for replica in self._fleet.replicas.values()):
            for node in self._state.cluster.nodes:
                for service in filter(None, map(self._state.cluster.service, node.replicas)):
                    self._fleet.add(node.name, service, STARTING_PLACEMENT)

    def reconcile(self, now: float) -> None:
        self._replace_evicted()
        self._cover_unresponsive_nodes(now)
        self._retire_misplaced()
        self._rollout.advance(now)

    def problems(self) -> list[str]:
        if self._unserved[0] is not (cluster := self._state.cluster):
            shares = zip(cluster.services, cloud_shares(cluster), strict=True)
            reasons = ((service.name, where_it_cannot_run(cluster, service, share > 0)) for service, share in shares)
            self._unserved = cluster, [f"{name}: {reason}" for name, reason in reasons if reason]
        return self._unserved[1] + self._rollout.problems

    def _replace(self, lost: ManagedReplica) -> None:
        cluster, reason = self._state.cluster, f"to replace a lost one: {lost.failure}"
        if not (service := cluster.service(lost.service.name)):
            return
        if lost.node not in self._substitutes and is_open_to(cluster, lost.node, service):
            new: ManagedReplica | None = self._fleet.add(lost.node, service, reason, lost.replaces)
        else:
            new = self._place(service, lost.node, reason)
        for substitutes in self._substitutes.values():
            if new and lost in substitutes:
                substitutes[substitutes.index(lost)] = new

    def _replace_evicted(self) -> None:
        """This follows a fresh look at the nodes, so one that is being drained is known to be cordoned."""
        for replica in [each for each in self._fleet.replicas.values() if each.staying and each.evicted]:
            if service := self._state.cluster.service(replica.service.name):
                self._rollout.succeed(replica, service, f"to replace an evicted one: {replica.evicted}")
            self._fleet.retire(replica, f"it was evicted: {replica.evicted}")

    def _cover_unresponsive_nodes(self, now: float) -> None:
        """Only where a monitor says that the node is unresponsive. A lost monitor says nothing of its nodes."""
        state, cluster = self._state, self._state.cluster
        reporting = {node.name: not state.unresponsive(node.eap) for node in cluster.nodes}
        down = [name for name in reporting if not state.view.targets.available[cluster.target_index[name]]]
        self._unresponsive_since = {name: self._unresponsive_since.get(name, now) for name in down if reporting[name]}
        for name, since in self._unresponsive_since.items():
            if now - since > GONE_AFTER and name not in self._substitutes and name in state.targets:
                held = [cluster.service(replica.service.name) for replica in self._fleet.at(name) if replica.staying]
                placed = [self._place(service, name, f"{name} is unresponsive") for service in held if service]
                self._substitutes[name] = [replica for replica in placed if replica]
        for name in self._substitutes.keys() - set(down):
            for replica in self._substitutes.pop(name):
                if name in reporting:
                    self._fleet.retire(replica, f"{name} is back")

    def _retire_misplaced(self) -> None:
        cluster, barred = self._state.cluster, self._state.view.pools.barred
        for replica in [replica for replica in self._fleet.replicas.values() if replica.staying]:
            service, target = cluster.service(replica.service.name), cluster.target_index.get(replica.node)
            if service is None or target is None:
                self._fleet.retire(replica, f"its {'node' if service else 'service'} has left the cluster")
            elif barred[cluster.service_index[service.name], target]:
                self._fleet.retire(replica, "its service may not run there any more")
                if replica.node != CLOUD_NAME:
                    self._place(service, replica.node, f"its service may not run on {replica.node} any more")

    def _place(self, service: Service, near: str, reason: str) -> ManagedReplica | None:
        cluster = self._state.cluster
        uncounted = {CLOUD_NAME, *self._unresponsive_since}  # a replica that is out of reach needs its substitute
        staying = (each for each in self._fleet.replicas.values() if each.staying and each.node not in uncounted)
        count = sum(each.service.name == service.name for each in staying)
        if service.max_replicas is not None and count >= service.max_replicas:
            return None
        node = roomy_node(cluster, self._overview(), service, cluster.eap_of(near))
        return self._fleet.add(node, service, reason) if node else None
