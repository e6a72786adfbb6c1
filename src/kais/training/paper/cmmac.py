"""Updates cMMAC, which has one critic for the whole edge cluster, and one actor that every eAP runs."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from kais.networks.model import Params
from kais.networks.paper.modules import Actor, Array, Critic, variables

OPTIMISER = optax.adam(5e-4)


class Transitions(NamedTuple):
    """Holds one row for each decision. A row whose `weight` is zero is padding."""

    state: Array
    global_state: Array
    next_global_state: Array
    mask: Array
    action: Array
    reward: Array
    weight: Array


def imbalance(usage: np.ndarray) -> np.ndarray:
    """ν = 1 ÷ (1 + e^−ξ), where ξ is the standard deviation of the nodes' CPU and memory usage, on the last axis."""
    return 1 / (1 + np.exp(-usage.std(axis=-1)))


def dispatch_reward(missed_share: np.ndarray, usage: np.ndarray, balance: float) -> np.ndarray:
    """û = e^(−λ − εν)."""
    return np.exp(-missed_share - balance * imbalance(usage))


def masked_policy(logits: Array, valid: Array) -> Array:
    """Equation 5: π = p·F ÷ ‖p·F‖₁, where F is equation 4's mask."""
    filtered = logits * valid
    return filtered / filtered.sum(axis=-1, keepdims=True)


def critic_loss(value: Array, target: Array) -> Array:
    """Equation 2: (V(ŝ) − V*)²."""
    return (value - target) ** 2


def value_target(reward: Array, next_value: Array, discount: float) -> Array:
    """Equation 3, for the action that was taken: V* = û + γ·V′(ŝ′), where V′ is the target network."""
    return reward + discount * next_value


def actor_loss(probability: Array, advantage: Array) -> Array:
    """Its gradient is the negative of equation 6: ∇ log π(a | ŝ) · A."""
    return -jnp.log(probability) * jax.lax.stop_gradient(advantage)


def advantage(reward: Array, next_value: Array, value: Array, discount: float) -> Array:
    """Equation 7: A = û + γ·V′(ŝ′) − V(ŝ)."""
    return value_target(reward, next_value, discount) - value


def _loss(params: Params, target: Params, batch: Transitions, discount: float) -> Array:
    value = Critic().apply(variables(params), batch.global_state)
    next_value = Critic().apply(variables(target), batch.next_global_state)
    policy = masked_policy(Actor(batch.mask.shape[1]).apply(variables(params), batch.state), batch.mask)
    taken = jnp.take_along_axis(policy, batch.action[:, None], axis=1)[:, 0]
    losses = critic_loss(value, value_target(batch.reward, next_value, discount))
    losses += actor_loss(taken, advantage(batch.reward, next_value, value, discount))
    return jnp.average(losses, weights=batch.weight)


@partial(jax.jit, donate_argnames="moments")
def update(params: Params, moments: Any, target: Params, batch: Transitions, discount: float) -> tuple[Params, Any]:
    """One step of Adam for the actor and the critic, which share no parameter."""
    changes, moments = OPTIMISER.update(jax.grad(_loss)(params, target, batch, discount), moments)
    return optax.apply_updates(params, changes), moments
