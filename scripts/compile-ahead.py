"""Fills Python's and numba's caches while an image is built, so that no container compiles at its start."""

import importlib
import pkgutil

from kais.cluster.testbeds import testbed
from kais.networks.file import model_for
from kais.policies.catalogue import resolve
from kais.simulation.simulate import simulate
from kais.traces.generate import generate
from kais_cli.serve.policy import compile_once

for name in ("kais_orchestrator", "kais_trainer", "kais.policies", "kais.training"):
    for module in pkgutil.walk_packages(importlib.import_module(name).__path__, f"{name}."):
        importlib.import_module(module.name)

cluster = testbed("demo")
for policy in map(resolve, ("kais", "heuristic")):
    compile_once(policy, cluster, model_for(policy, cluster, None))
    simulate(cluster, generate(cluster, seconds=10), policy)
