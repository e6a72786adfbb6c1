"""Scores the targets and picks one, by rules that are plain arithmetic and so can be compiled."""

import math
from typing import NamedTuple

import numpy as np

from kais.scheduling.accounting import PROBE_AFTER
from kais.scheduling.dispatch import Estimate, allowed, chance, estimate, load, sigmoid, slots
from kais.scheduling.features import ClusterStatistics, cluster_statistics, corrections, features_of
from kais.scheduling.tables import by_reference
from kais.scheduling.view import CLOUD, SHED, Request, View

GREEDY, TWO_CHOICES, EARLIEST_FINISH, CORRECTED = range(4)

WAN_COST = 160.0  # seconds of finish that a second of WAN is worth, per unit of the WAN's price
MISS_COST, MISS_SLOPE, MISS_ONSET = 3.0, 8.0, 0.9
HOPELESS = math.log(3)  # run times vary so widely that cutting nearer the deadline loses more than it saves
PROBABLY = 0.5


class Rule(NamedTuple):
    """Selects a dispatch rule, and holds its weights.

    The two layers are CORRECTED's actor, which has one set of weights for the cloud and one for all nodes.
    """

    kind: int
    hidden: np.ndarray  # [cloud or node, unit]: a weight for each input, and the bias
    output: np.ndarray  # [cloud or node, output]: the same, and then a weight for each unit


NO_LAYER = np.zeros((0, 0, 0))
NO_RULE = Rule(-1, NO_LAYER, NO_LAYER)  # for an engine that is never to ask one


def choose(rule: Rule, view: View, request: Request, now: float, draw: float) -> int:
    """A target, or SHED. `draw` is uniform in [0, 1), and some target must pass the mask."""
    return _choose(by_reference(rule), by_reference(view), request, now, draw)


def _choose(rule: Rule, view: View, request: Request, now: float, draw: float) -> int:
    if rule.kind == GREEDY:
        return least_loaded(view, request.service)
    if rule.kind == TWO_CHOICES:
        return better_of_two(view, request.service, draw)
    return best_scored(rule, view, request, now)


def least_loaded(view: View, service: int) -> int:
    """The paper's Greedy. Spilling to the cloud whenever no replica is idle does worse, as it floods the WAN."""
    best, lowest = CLOUD, math.inf
    for node in range(1, len(view.targets)):
        if allowed(view, service, node) and view.targets[node].demand / view.targets[node].cpu < lowest:
            best, lowest = node, view.targets[node].demand / view.targets[node].cpu
    return best


def better_of_two(view: View, service: int, draw: float) -> int:
    """Of two different nodes drawn at random, the one with fewer of the service's requests per slot."""
    count = 0
    for node in range(1, len(view.targets)):
        count += allowed(view, service, node)
    pair = int(draw * count * (count - 1))
    first = pair % max(count, 1)
    second = (first + 1 + pair // max(count, 1)) % max(count, 1)
    best, lowest, place = CLOUD, math.inf, 0
    for node in range(1, len(view.targets)):
        if allowed(view, service, node):
            occupancy = load(view, service, node) / slots(view, service, node)
            if (place == first and occupancy <= lowest) or (place == second and occupancy < lowest):
                best, lowest = node, occupancy
            place += 1
    return best


def best_scored(rule: Rule, view: View, request: Request, now: float) -> int:
    """The lowest score wins, unless the request looks hopeless everywhere."""
    statistics = cluster_statistics(view) if rule.kind == CORRECTED else ClusterStatistics(0.0, 0.0, 0.0, 0.0, 0.0)
    best, lowest, best_bias, soonest, idle = SHED, math.inf, 0.0, math.inf, SHED
    for target in range(len(view.targets)):
        if allowed(view, request.service, target):
            guess = estimate(view, request, target, now)
            score, shed_bias = score_target(rule, view, request, target, guess, statistics)
            if best == SHED or score < lowest:
                best, lowest, best_bias = target, score, shed_bias
            if guess.wait == 0 and (idle == SHED or guess.finish < soonest):
                idle = target
            soonest = min(soonest, guess.finish)
    service = view.services[request.service]
    if service.samples == 0 or math.log(soonest / request.deadline) + best_bias < HOPELESS:
        return best
    if _has_good_chance(view, request, now):  # saving work or bytes is no reason to refuse such a request
        return best
    return idle if service.shed_in_a_row >= PROBE_AFTER else SHED


def score_target(
    rule: Rule, view: View, request: Request, target: int, guess: Estimate, statistics: ClusterStatistics
) -> tuple[float, float]:
    """The target's score, and how much sooner than the heuristic to give the request up if that score is the best."""
    miss = sigmoid(MISS_SLOPE * (guess.finish / request.deadline - MISS_ONSET))
    score = math.log(guess.finish + WAN_COST * view.wan_price * guess.wan)
    score += MISS_COST * view.services[request.service].weight * miss
    if rule.kind != CORRECTED:
        return score, 0.0
    side, inputs = min(target, 1), features_of(view, request, target, guess, statistics)
    change, shed_bias = corrections(rule.hidden[side], rule.output[side], by_reference(inputs))
    return score + change, shed_bias


def _has_good_chance(view: View, request: Request, now: float) -> bool:
    for target in range(len(view.targets)):
        if allowed(view, request.service, target):
            guess = estimate(view, request, target, now)
            if chance(view, request, guess) >= PROBABLY:
                return True
    return False
