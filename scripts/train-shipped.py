"""Trains the weights that ship in the package, on random clusters and generated workloads alone."""

import contextlib
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from kais.networks.file import load_model, save_model
from kais.networks.model import Model
from kais.parallel import cores
from kais.training.kais.evolution import DISPATCH, EvolutionLearner, Phase

FIRST = Path("build/kais.safetensors")
SHIPPED = Path("src/kais/networks/kais/shipped.safetensors")
FIRST_STEPS, LATER_STEPS = 440, 100

# An episode lasts at most 60 frames from a random placement, which teaches the planner's constants to be hasty.
# Halfway back to the heuristic's, they do better on longer runs.
KEPT_OF_CONSTANTS = 0.5

# Episodes with a roomy WAN make the actor fonder of the cloud everywhere. More weight on a request's own cost in WAN,
# the input that is near zero only there, takes that back where the WAN is thin.
WAN_COST_INPUT, MORE_WEIGHT = 6, 2.75


def on_thin_wans() -> Model:
    command = ["train", "--random-clusters", f"--steps={FIRST_STEPS}", f"--out={FIRST}"]
    subprocess.run([sys.executable, "-m", "kais_cli", *command], check=True)
    model = load_model(FIRST)
    return replace(model, params=model.params | {"constants": KEPT_OF_CONSTANTS * model.params["constants"]})


def on_roomy_wans_too(start: Model) -> Model:
    phases = [Phase(0.0, 1.0, DISPATCH, rate=0.07, length=1, roomy=0.4)]
    with contextlib.closing(EvolutionLearner(None, [], start, 1, cores(), phases)) as learner:
        for step in range(LATER_STEPS):
            learner.step(step / LATER_STEPS)
    params = learner.model.params
    params["cloud_linear/Dense_0/kernel"][WAN_COST_INPUT, 0] += MORE_WEIGHT
    return Model("kais", params, notes={"trained on": start.notes["trained on"]})


if __name__ == "__main__":
    save_model(on_roomy_wans_too(on_thin_wans()), SHIPPED)
