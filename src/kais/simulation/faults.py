"""Simulates faults of a node, or of the cloud."""

from kais.simulation.hosts import lose_all, start_all
from kais.simulation.world import World

CRASH, FREEZE, SLOW = range(3)
KINDS = {"crash": CRASH, "freeze": FREEZE, "slow": SLOW}


def begin_fault(world: World, index: int) -> None:
    state, fault = world.state[0], world.faults[index]
    host = world.hosts[fault.target]
    if fault.kind == CRASH:
        host.crashed += 1
        lose_all(world, fault.target)
        state.next_plan = state.now  # lost replicas are replaced without waiting for the frame
    elif fault.kind == FREEZE:
        host.frozen_until = max(host.frozen_until, fault.end)
    else:
        host.slowdown *= fault.factor


def end_fault(world: World, index: int) -> None:
    fault = world.faults[index]
    host = world.hosts[fault.target]
    if fault.kind == CRASH:
        host.crashed -= 1
    elif fault.kind == SLOW:
        host.slowdown /= fault.factor
    start_all(world, fault.target)
