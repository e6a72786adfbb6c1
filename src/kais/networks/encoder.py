"""Computes the GNN's three tiers (equation 10).

Each encoder service runs one step; `encode` runs them all in one place.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kais.networks.layers import perceptron, perceptron_shapes
from kais.networks.model import Model
from kais.scheduling.view import View


class Embeddings(NamedTuple):
    """Holds the GNN's output. A node or an eAP that did not answer has a row of zeros."""

    nodes: np.ndarray  # x: [target, width]; the cloud's row is unused
    eaps: np.ndarray  # y: [eap, width]
    cluster: np.ndarray  # z: [width]


def encoder_shapes(
    width: int, hidden: Sequence[int], eap_features: int, cloud_features: int
) -> dict[str, tuple[int, ...]]:
    """An embedding is as wide as a node's features."""
    shapes = perceptron_shapes("eap", (eap_features, width)) | perceptron_shapes("cloud", (cloud_features, width))
    for name in ("f1", "h1", "f2", "h2", "f3", "h3"):
        shapes |= perceptron_shapes(name, (width, *hidden, width))
    return shapes


def node_message(model: Model, features: np.ndarray) -> np.ndarray:
    """f₁(s), which a node sends to its eAP."""
    return perceptron(model.params, "f1", features)


def others_messages(model: Model, messages: np.ndarray) -> np.ndarray:
    """What the eAP sends back to each of its nodes: the other nodes' messages, pooled."""
    return _pooled(model, messages.sum(axis=0) - messages, len(messages) - 1)


def node_embedding(model: Model, features: np.ndarray, others: np.ndarray) -> np.ndarray:
    """x = h₁(Σ f₁) + s."""
    return perceptron(model.params, "h1", others) + features


def eap_embedding(model: Model, nodes: np.ndarray, features: np.ndarray) -> np.ndarray:
    """y = h₂(Σ f₂(x)) + the eAP's own features, projected."""
    return _summary(model, "h2", "eap", perceptron(model.params, "f2", nodes).sum(axis=0), len(nodes), features)


def cluster_embedding(model: Model, eaps: np.ndarray, features: np.ndarray) -> np.ndarray:
    """z = h₃(Σ f₃(y)) + the cloud's own features, projected."""
    return _summary(model, "h3", "cloud", perceptron(model.params, "f3", eaps).sum(axis=0), len(eaps), features)


def encode(model: Model, view: View, eaps: int) -> Embeddings:
    architecture, targets = model.architecture, view.targets
    members = (targets.eap[1:] == np.arange(eaps)[:, None]) & targets.available[1:]  # [eap, node]
    sizes, eap_of = members.sum(axis=1, keepdims=True), targets.eap[1:]
    features = architecture.node_features(view, np.arange(1, len(targets)))
    messages = node_message(model, features)
    others = _pooled(model, (members @ messages)[eap_of] - messages, sizes[eap_of] - 1)
    x = np.zeros((len(targets), features.shape[1]))
    x[1:] = node_embedding(model, features, others) * targets.available[1:, None]
    own = np.array([architecture.eap_features(view, np.flatnonzero(row) + 1) for row in members])
    y = _summary(model, "h2", "eap", members @ perceptron(model.params, "f2", x[1:]), sizes, own)
    return Embeddings(x, y, cluster_embedding(model, y, architecture.cloud_features(view)))


def _summary(
    model: Model, h: str, projection: str, total: np.ndarray, count: int | np.ndarray, features: np.ndarray
) -> np.ndarray:
    return perceptron(model.params, h, _pooled(model, total, count)) + perceptron(model.params, projection, features)


def _pooled(model: Model, total: np.ndarray, count: int | np.ndarray) -> np.ndarray:
    return total / np.maximum(count, 1) if model.architecture.POOLS_BY_MEAN else total
