import asyncio
from dataclasses import replace

import numpy as np
import pytest

from kais.cluster.model import CLOUD_NAME, Timing
from kais.networks.encoder import encode
from kais.networks.model import Model
from kais.policies.catalogue import resolve
from kais.runtime.context import Role
from kais_encoder.cloud import CloudEncoder
from kais_encoder.eap import EapEncoder
from kais_encoder.node import NodeEncoder
from kais_orchestrator.embeddings import Encoders
from tests.rig import Rig, cluster, until

# The long frame gives the encoders time on a busy machine.
CLUSTER = replace(cluster(nodes=("a", "b", "c", "d", "e"), eaps=("eap-1", "eap-2")), timing=Timing(0.05, 600.0))


def random_model(kind):
    rng, shapes = np.random.default_rng(0), Model(kind, {}).architecture.shapes(CLUSTER)
    return Model(kind, {name: rng.normal(0, 0.2, shape).astype(np.float32) for name, shape in shapes.items()})


class Tiers(Rig):
    def __init__(self, state, kind):
        self.model, self.encoders = random_model(kind), {}
        policy = resolve("native", orchestrate={"kais": "kais", "paper": "gpg"}[kind])
        super().__init__(CLUSTER, state, policy, model=self.model, use_measurements=False)

    async def __aenter__(self):
        await self.start()
        for target in ("a", "a", "b", "e"):
            await self.replica(target)
        kinds = dict.fromkeys(CLUSTER.target_names, NodeEncoder) | dict.fromkeys(CLUSTER.eaps, EapEncoder)
        for host, kind in (kinds | {CLOUD_NAME: CloudEncoder}).items():
            self.encoders[host] = await self.run(kind(self.context(host)))
            self.directory[Role.ENCODER, host] = self.encoders[host].server.address
        self.directory |= {(Role.MONITOR, host): monitor.server.address for host, monitor in self.monitors.items()}
        self.asker, self.view = Encoders(self.context(CLOUD_NAME)), self.dispatcher.state.view
        return self

    async def __aexit__(self, *_):
        await self.asker.close()
        await self.stop()

    async def embeddings(self, nodes, eaps):
        """Of a round in which that many answered."""
        async with asyncio.timeout(60):
            while not (found := await self.asker.ask(self.model)) or self.asker.last[1:] != (nodes, eaps):
                await asyncio.sleep(0.05)
        return found


def assert_same(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("kind", ["kais", "paper"])
async def test_the_three_tiers_compute_what_the_simulator_does_in_one_place(tmp_path, kind):
    async with Tiers(tmp_path, kind) as tiers:
        await until(tiers.view.targets.available.all)
        expected = encode(tiers.model, tiers.view, eaps=2)
        assert expected.nodes[1:].any(axis=1).all()
        assert_same(await tiers.embeddings(nodes=5, eaps=2), expected)


async def test_a_parent_goes_on_without_a_child_and_versions_never_mix(tmp_path):
    async with Tiers(tmp_path, "kais") as tiers:
        assert await tiers.asker.ask(replace(tiers.model, version=2)) is None

        await tiers.encoders["a"].stop()
        without = tiers.view._replace(targets=tiers.view.targets.copy())
        without.targets.available = [name != "a" for name in CLUSTER.target_names]
        assert_same(await tiers.embeddings(nodes=4, eaps=2), encode(tiers.model, without, eaps=2))

        await tiers.encoders["eap-2"].stop()
        found = await tiers.embeddings(nodes=2, eaps=1)
        assert found.eaps.any(axis=1).tolist() == [True, False] and found.cluster.any()

        await tiers.encoders[CLOUD_NAME].stop()
        assert await tiers.asker.ask(tiers.model) is None
