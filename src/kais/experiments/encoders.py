"""Defines the state encoders that the paper compares with its own. Each feeds the same two policy networks."""

from functools import cache, partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from kais.cluster.model import Cluster
from kais.networks.encoder import Embeddings
from kais.networks.paper import inference
from kais.networks.paper.inference import GNN_HIDDEN, POLICY_HIDDEN, Graph
from kais.networks.paper.modules import Array, Encoder, GpgNetwork, gnn_layer, three_tiers, upper_tiers, variables
from kais.policies.cmmac import paper_params
from kais.policies.gpg import Gpg, Values, softmax
from kais.policies.interfaces import Context
from kais.scheduling.view import View

WALKS, WALK_LENGTH, WINDOW, WALK_WIDTH, SKIP_GRAM_STEPS = 40, 20, 3, 16, 200


def sequential(graph: Graph) -> Array:
    """Equation 10 as written: node after node, each seeing x for the nodes before it, and s for those after."""
    f1, h1 = gnn_layer("f1", graph), gnn_layer("h1", graph)
    messages = f1(graph.nodes)
    h1(messages[0])  # Flax cannot make parameters inside a scan
    f, h = (partial(layer.apply, weights) for layer, weights in (f1.unbind(), h1.unbind()))

    def embed(totals: Array, node: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        features, message, eap = node
        x = h(eap @ totals - message) + features
        return totals + jnp.outer(eap, f(x) - message), x

    return upper_tiers(
        graph, jax.lax.scan(embed, graph.members @ messages, (graph.nodes, messages, graph.members.T))[1]
    )


def stacking(graph: Graph) -> Array:
    """The node's state beside the whole system's, flat.

    The flat vector is the same for every node, so it is multiplied once, to the width of the policies' first layer.
    """
    flat = nn.Dense(POLICY_HIDDEN[0], name="stack")(jnp.hstack([graph.nodes.ravel(), graph.eaps.ravel(), graph.cloud]))
    return jnp.hstack([graph.nodes, jnp.tile(flat, (len(graph.nodes), 1))])


def gcn(graph: Graph) -> Array:
    """Two layers of graph convolution over the links, with no tiers."""
    links = adjacency(graph.members) + jnp.eye(sum(graph.members.shape) + 1)
    scale = links.sum(axis=1) ** -0.5
    features = jax.scipy.linalg.block_diag(graph.nodes, graph.eaps, graph.cloud[None])
    for layer, width in enumerate(GNN_HIDDEN):
        features = nn.relu(nn.Dense(width, name=f"gcn{layer}")((scale[:, None] * links * scale) @ features))
    return features[: len(graph.nodes)]


def adjacency(members: Array) -> Array:
    """Over the nodes, then the eAPs, then the cloud: a node links to its eAP, and eAPs to each other and the cloud."""
    eaps, nodes = members.shape
    down = jnp.pad(members, ((0, 1), (0, 0)))
    return jnp.block([[jnp.zeros((nodes, nodes)), down.T], [down, 1 - jnp.eye(eaps + 1)]])


def walk_embeddings(links: np.ndarray) -> np.ndarray:
    """DeepWalk: a skip-gram model, fitted to random walks. [vertex, width], each row of length 1."""
    rng, vertices = np.random.default_rng(0), len(links)
    steps = (links / links.sum(axis=1, keepdims=True)).cumsum(axis=1)
    walks = [np.tile(np.arange(vertices), WALKS)]
    for _ in range(WALK_LENGTH - 1):
        walks.append((steps[walks[-1]] >= rng.random((len(walks[0]), 1)) * steps[walks[-1], -1:]).argmax(axis=1))
    together = np.zeros((vertices, vertices))
    for gap in range(1, WINDOW + 1):
        np.add.at(together, (np.ravel(walks[:-gap]), np.ravel(walks[gap:])), 1)
    seen = (together + together.T) / (together + together.T).sum(axis=1, keepdims=True)
    inner, outer = rng.normal(0, 0.1, (2, vertices, WALK_WIDTH))
    for _ in range(SKIP_GRAM_STEPS):
        error = np.apply_along_axis(softmax, 1, inner @ outer.T) - seen
        inner, outer = inner - 0.5 * error @ outer, outer - 0.5 * error.T @ inner
    return inner / np.linalg.norm(inner, axis=1, keepdims=True)


@cache
def deepwalk(eap_of_node: tuple[int, ...], eaps: int) -> Encoder:
    """The node's state, its place in the graph, and the other nodes' states weighted by how near they lie there."""
    members = np.eye(eaps)[list(eap_of_node)].T
    places = walk_embeddings(np.asarray(adjacency(members)))[: len(eap_of_node)]
    nearness = np.apply_along_axis(softmax, 1, places @ places.T)
    return lambda graph: jnp.hstack([graph.nodes, places, nearness @ graph.nodes])


def encoder_named(name: str, cluster: Cluster) -> Encoder:
    if name == "deepwalk":
        return deepwalk(tuple(cluster.eap_index[node.eap] for node in cluster.nodes), len(cluster.eaps))
    return {"gpg": three_tiers, "sequential": sequential, "stacking": stacking, "gcn": gcn}[name]


@partial(jax.jit, static_argnames="network")
def _apply(network: GpgNetwork, params: dict[str, Array], graph: Graph, node: int) -> tuple[Array, Array]:
    return network.apply(variables(params), graph, jnp.array([node]))


class EncodedGpg(Gpg):
    """Runs GPG behind any encoder. It runs the Flax definition itself, so it is for the simulator only."""

    needs_embeddings = False

    def __init__(self, context: Context, encoder: Encoder) -> None:
        super().__init__(context)
        self._network = GpgNetwork(inference.scaling_actions(len(context.cluster.services)), encoder)

    def values(self, view: View, embeddings: Embeddings | None) -> Values:
        graph = inference.graph(view, len(self.context.cluster.eaps))
        apply = partial(_apply, self._network, paper_params(self.context), graph)
        return np.asarray(apply(0)[0]), lambda node: np.asarray(apply(node)[1])[0]
