"""Defines the Flax building block of every network."""

from collections.abc import Sequence
from typing import Any

import flax.linen as nn


class Perceptron(nn.Module):
    """Applies dense layers, with ReLU between them and nothing after the last. `widths` leaves out the input."""

    widths: Sequence[int]
    starts_at_zero: bool = False

    @nn.compact
    def __call__(self, x: Any) -> Any:
        for width in self.widths[:-1]:
            x = nn.relu(nn.Dense(width)(x))
        start = nn.initializers.zeros if self.starts_at_zero else nn.initializers.lecun_normal()
        return nn.Dense(self.widths[-1], kernel_init=start)(x)
