import numpy as np
from pytest import approx

from kais.cluster.testbeds import testbed
from kais.experiments import encoders
from kais.networks.layers import perceptron
from kais.networks.paper import inference
from kais.networks.paper.modules import GpgNetwork, initial_model, variables
from kais.scheduling.view import new_view

CLUSTER = testbed("demo")  # two eAPs of two nodes


def test_the_sequential_encoder_gives_a_node_the_embeddings_of_those_before_it():
    view, params = new_view(CLUSTER), initial_model(CLUSTER, 0).params
    view.targets.available, view.targets.queued = True, [0, 1, 2, 3, 4]
    graph, seen = inference.graph(view, 2), []

    def encoder(graph):
        seen.append(encoders.sequential(graph))
        return seen[-1]

    def embedded(node, other):
        return perceptron(params, "h1", perceptron(params, "f1", other)) + graph.nodes[node]

    GpgNetwork(9, encoder).apply(variables(params), graph, np.array([0]))
    first = embedded(0, graph.nodes[1])
    assert np.asarray(seen[0])[:2, : len(first)] == approx(np.array([first, embedded(1, first)]), abs=1e-4)


def test_deepwalk_puts_the_nodes_of_one_eap_nearer_each_other_than_to_any_other():
    members = np.repeat(np.eye(3), 4, axis=1)
    places = encoders.walk_embeddings(np.asarray(encoders.adjacency(members)))[:12]
    nearness, together = places @ places.T, members.T @ members > 0
    assert nearness[together].min() > nearness[~together].max()
