"""Brings each eAP's view up to date every slot, as the monitors do."""

import math

from kais.scheduling.estimates import smoothed, time_left
from kais.scheduling.view import CLOUD
from kais.simulation.rows import Job
from kais.simulation.world import AT_EAP, OVER, RETURNING, RUNNING, STREAMING, World, viewer_of


def share_state(world: World) -> None:
    if world.state[0].placement_changed:
        _report_placement(world)
    _forget_flights(world)
    for target in range(len(world.hosts)):
        host, row = world.hosts[target], world.targets[0, target]
        row.demand = row.backlog = row.queued = 0.0
        row.cpu_used, row.memory_used = host.cpu_used, host.memory_used
        row.utilisation = smoothed(row.utilisation, host.cpu_used / row.cpu, world.slot, world.frame)
        row.available = not host.crashed and host.frozen_until <= world.state[0].now
    world.targets[0, CLOUD].link_free_at = world.state[0].wan_free_at
    for flight in world.flights[: world.state[0].flights]:
        _report_job(world, flight.job)
    for eap in range(1, len(world.targets)):
        for target in range(len(world.hosts)):
            _pass_on(world, eap, target)


def _report_placement(world: World) -> None:
    world.state[0].placement_changed = False
    for service in range(len(world.profiles)):
        for target in range(len(world.hosts)):
            pool, truth = world.pools[service, target], world.replicas[target, service]
            pool.ready, pool.starting, pool.has_image = truth.ready, truth.starting, truth.image_at < math.inf


def _forget_flights(world: World) -> None:
    """Clear all that the flights have left in the views, and keep only those that go on."""
    state, kept = world.state[0], 0
    for place in range(state.flights):
        flight = world.flights[place]
        job = world.jobs[flight.job]
        pool = world.pools[job.service, flight.target]
        pool.load, pool.work = 0, 0.0
        world.sent[viewer_of(world, job.eap), job.service, flight.target] = 0
        if job.target == flight.target and AT_EAP < job.stage < OVER:
            world.flights[kept] = flight
            kept += 1
    state.flights = kept


def _report_job(world: World, index: int) -> None:
    now, job = world.state[0].now, world.jobs[index]
    pool, row = world.pools[job.service, job.target], world.targets[0, job.target]
    work, cpu = job.expected_hold, world.services[0, job.service].cpu
    if job.stage in (RUNNING, STREAMING):
        work = _hold_left(job, now)
        pool.busy += now - job.counted_to
        job.counted_to = now
    elif job.stage == RETURNING:
        work = 0.0
    else:
        row.queued += 1
    pool.load += 1
    pool.work += work
    row.demand += cpu
    row.backlog += cpu * work


def _hold_left(job: Job, now: float) -> float:
    """The deadline bounds a run, but not the stream after it."""
    left = time_left(job.expected_hold, now - job.started)
    return left if job.stage == STREAMING else min(left, job.due - now + (job.expected_hold - job.expected_run))


def _pass_on(world: World, eap: int, target: int) -> None:
    """All but the speed, which each eAP learns for itself."""
    row = world.targets[eap, target]
    speed, samples = row.speed, row.speed_samples
    world.targets[eap, target] = world.targets[0, target]
    row.speed, row.speed_samples = speed, samples
