"""Makes one decision of cMMAC's actor, in plain functions that allocate nothing, so that they can be compiled."""

import math
from typing import NamedTuple

import numpy as np

from kais.cluster.model import Cluster
from kais.networks.paper.inference import state_width, write_actor_state
from kais.scheduling.dispatch import allowed
from kais.scheduling.view import CLOUD, Request, View


class ReplayBuffer(NamedTuple):
    """Keeps the latest decisions in a ring. One that is not kept is worked out in the row after the ring."""

    written: np.ndarray
    time: np.ndarray
    eap: np.ndarray
    state: np.ndarray
    cloud_queue: np.ndarray
    mask: np.ndarray
    action: np.ndarray


class Actor(NamedTuple):
    """Holds the actor's weights, and the memory that it computes in."""

    kernels: tuple[np.ndarray, ...]
    biases: tuple[np.ndarray, ...]
    outputs: tuple[np.ndarray, ...]  # room for each layer's
    buffer: ReplayBuffer
    explores: bool


def new_buffer(cluster: Cluster, decisions: int) -> ReplayBuffer:
    rows = decisions + 1
    return ReplayBuffer(
        written=np.zeros(1, np.int64),
        time=np.zeros(rows),
        eap=np.zeros(rows, np.int64),
        state=np.zeros((rows, state_width(cluster)), np.float32),
        cloud_queue=np.zeros(rows),
        mask=np.zeros((rows, len(cluster.target_names)), bool),
        action=np.zeros(rows, np.int64),
    )


def choose(actor: Actor, view: View, request: Request, now: float, draw: float) -> int:
    """`draw` is uniform in [0, 1), and some target must pass the mask."""
    row = observe(actor, view, request, now)
    forward(actor, actor.buffer.state[row])
    return act(actor.buffer, row, actor.outputs[-1], draw)


def observe(actor: Actor, view: View, request: Request, now: float) -> int:
    """Enter the state and the mask in the replay buffer, and return their row."""
    buffer = actor.buffer
    row = len(buffer.time) - 1
    if actor.explores:
        row = buffer.written[0] % row
        buffer.written[0] += 1
    write_actor_state(view, request, now, buffer.state[row])
    for target in range(len(view.targets)):
        buffer.mask[row, target] = allowed(view, request.service, target)
    buffer.time[row], buffer.eap[row] = now, request.eap
    buffer.cloud_queue[row] = math.log1p(view.targets[CLOUD].queued)
    return row


def forward(actor: Actor, state: np.ndarray) -> None:
    """`inference.actor_logits`, into the last of the outputs. The loops are quick only when compiled."""
    for layer in range(len(actor.kernels)):
        inputs = actor.outputs[layer - 1] if layer else state
        _rectified(inputs, actor.kernels[layer], actor.biases[layer], actor.outputs[layer])
    logits = actor.outputs[-1]
    for target in range(len(logits)):
        logits[target] += 1


def _rectified(inputs: np.ndarray, kernel: np.ndarray, bias: np.ndarray, outputs: np.ndarray) -> None:
    for unit in range(len(outputs)):
        outputs[unit] = bias[unit]
    for index in range(len(inputs)):
        value, weights = inputs[index], kernel[index]
        if value != 0:  # about half are
            for unit in range(len(outputs)):
                outputs[unit] += value * weights[unit]
    for unit in range(len(outputs)):
        outputs[unit] = max(outputs[unit], 0.0)


def act(buffer: ReplayBuffer, row: int, logits: np.ndarray, draw: float) -> int:
    """A valid target, with the probability that equation 5 gives it."""
    valid, total = buffer.mask[row], 0.0
    for target in range(len(valid)):
        total += float(logits[target]) if valid[target] else 0.0
    left = draw * total
    for target in range(len(valid)):
        if valid[target] and left >= 0:
            left, buffer.action[row] = left - float(logits[target]), target
    return int(buffer.action[row])
