"""Evaluates multi-layer perceptrons without JAX, for the edge. `kais.networks.modules` defines them in Flax."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from kais.networks.model import Params


def perceptron_shapes(name: str, widths: Sequence[int]) -> dict[str, tuple[int, ...]]:
    """`widths` runs from the input to the output."""
    shapes: dict[str, tuple[int, ...]] = {}
    for layer, (inputs, outputs) in enumerate(pairwise(widths)):
        shapes[f"{name}/Dense_{layer}/kernel"] = (inputs, outputs)
        shapes[f"{name}/Dense_{layer}/bias"] = (outputs,)
    return shapes


def perceptron(params: Params, name: str, x: np.ndarray) -> np.ndarray:
    """ReLU between the layers, and nothing after the last."""
    layer = 0
    while (kernel := params.get(f"{name}/Dense_{layer}/kernel")) is not None:
        x = (x * (x > 0) if layer else x) @ kernel + params[f"{name}/Dense_{layer}/bias"]
        layer += 1
    return x
