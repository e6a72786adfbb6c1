import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from pytest import approx

from kais.cluster.testbeds import testbed
from kais.errors import KaisError
from kais.networks.model import Model
from kais.networks.paper import inference
from kais.policies.cmmac import MOST_DECISIONS_KEPT, Cmmac
from kais.policies.gpg import NO_NODE, Gpg
from kais.policies.interfaces import Context
from kais.scheduling.view import Request, new_view

CLUSTER = testbed("demo")  # four nodes and four services
REQUEST = Request(0, 1, 2.0, 100.0)


@pytest.fixture
def view():
    view = new_view(CLUSTER)
    view.targets.available, view.pools.ready = True, 1
    return view


def actor(logits, **options):
    params = {name: np.zeros(shape, "f4") for name, shape in inference.shapes(CLUSTER).items()}
    params["actor/Dense_3/bias"][:] = np.array(logits) - 1
    return Cmmac(Context(CLUSTER, Model("paper", params), **options))


def gpg(nodes, scalings, **options):
    class Fixed(Gpg):
        needs_embeddings = False

        def values(self, view, embeddings):
            return np.array(nodes, float), lambda node: np.eye(9)[scalings[node] + 4]

    return Fixed(Context(CLUSTER, **options))


def test_the_actor_draws_valid_targets_in_proportion_to_their_logits(view):
    view.pools.ready[1, 1], view.targets.available[2] = 0, False
    policy = actor([1, 50, 50, 3, 6])
    counts = Counter(policy.choose(view, REQUEST, 0.0) for _ in range(1000))
    assert {target: count / 1000 for target, count in counts.items()} == approx({0: 0.1, 3: 0.3, 4: 0.6}, abs=0.04)


def test_the_actor_keeps_its_decisions_only_while_it_explores(view):
    serving, exploring = actor([1] * 5), actor([1] * 5, explore=True)
    serving.choose(view, REQUEST, 0.0)
    targets = [exploring.choose(view, REQUEST, 0.0) for _ in range(5)]
    assert serving.experience() == {}
    assert exploring.experience()["action"].tolist() == targets
    assert exploring.experience() == {}


def test_decisions_that_nobody_collects_are_bounded(view):
    policy = actor([1] * 5, explore=True)
    for _ in range(MOST_DECISIONS_KEPT + 1):
        policy.choose(view, REQUEST, 0.0)
    assert len(policy.experience()["action"]) == MOST_DECISIONS_KEPT


def test_an_actor_without_a_model_says_how_to_train_one(view):
    with pytest.raises(KaisError, match="kais train"):
        Cmmac(Context(CLUSTER)).choose(view, REQUEST, 0.0)


def test_in_service_gpg_scales_the_h_best_nodes_that_are_available(view):
    view.targets.available[4] = False
    moves = gpg([2, 0, 5, 9], [-1, 2, 4, 3]).plan(view, 0.0, None)
    assert [move[:3] for move in moves] == [(3, 3, 1), (1, 0, -1)]


def test_the_middle_action_changes_nothing(view):
    assert gpg([1, 2, 3, 4], [0] * 4).plan(view, 0.0, None) == []


def test_exploring_gpg_never_draws_a_node_twice_even_when_nodes_run_out(view):
    view.targets.available[1] = False
    policy = gpg([0, 1, 0, 0], [1] * 4, explore=True, high_value_nodes=4)
    for _ in range(20):
        policy.plan(view, 0.0, None)
    chosen = policy.experience()["chosen"]
    assert (np.sort(chosen) == [NO_NODE, 1, 2, 3]).all()
    assert len(set(chosen[:, 0])) > 1


def test_gpg_changes_nothing_without_embeddings(view):
    assert Gpg(Context(CLUSTER)).plan(view, 0.0, None) == []


def test_acting_needs_no_jax():
    code = "import sys, kais.policies.cmmac, kais.policies.gpg; assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
