"""Simulates a request at its eAP: it arrives, waits in Ψ, is dispatched, and gets its answer."""

import math

from kais.runs.run import NOWHERE, Outcome
from kais.scheduling.accounting import note_answered, note_sent, note_shed
from kais.scheduling.dequeue import next_to_dispatch
from kais.scheduling.dispatch import allowed
from kais.scheduling.estimates import (
    expected_hold_time,
    expected_run_time,
    note_arrival,
    note_run,
    note_stream,
    note_turnaround,
)
from kais.scheduling.view import CLOUD, HOLD, SHED, Request
from kais.simulation.events import ANSWER, DELIVER, LEAVE, push
from kais.simulation.rows import Job, Waiting
from kais.simulation.world import AT_EAP, OVER, QUEUE_LIMIT, RETURNING, TRAVELLING, UNDECIDED, World, view_of


def request_of(world: World, index: int) -> Request:
    job = world.jobs[index]
    return Request(job.eap, job.service, job.due - world.state[0].now, job.payload, world.eap_queued[job.eap])


def arrive(world: World, index: int) -> None:
    note_arrival(view_of(world, world.jobs[index].eap), request_of(world, index))
    wait_at_eap(world, index)
    if not world.state[0].paced:
        offer(world, world.jobs[index].eap, QUEUE_LIMIT)


def wait_at_eap(world: World, index: int) -> None:
    job = world.jobs[index]
    if world.eap_queued[job.eap] == QUEUE_LIMIT:
        settle(world, index, Outcome.SHED.value)
        return
    job.stage, job.choice = AT_EAP, UNDECIDED
    enter(world.eap_queues[job.eap, world.eap_queued[job.eap]], job, index, job.arrival, 0.0)
    world.eap_queued[job.eap] += 1


def enter(entry: Waiting, job: Job, index: int, queued_at: float, cpu: float) -> None:
    entry.job, entry.service, entry.due, entry.expected = index, job.service, job.due, job.expected_run
    entry.queued_at, entry.cpu = queued_at, cpu


def offer(world: World, eap: int, most: int) -> None:
    """Put up to `most` of an eAP's requests to its policy, in the order of Ψ."""
    state, queue = world.state[0], world.eap_queues[eap]
    turnaround = view_of(world, eap).services.turnaround
    while most > 0 and world.eap_queued[eap] > 0:
        count = world.eap_queued[eap]
        place = count - 1
        if count > 1 and (state.paced or not state.batched):
            place = next_to_dispatch(world.dequeue, queue[:count], turnaround, state.now)
        index = queue[place].job
        queue[place] = queue[count - 1]
        world.eap_queued[eap] -= 1
        if world.jobs[index].due <= state.now:
            settle(world, index, Outcome.LATE.value)
        elif not _servable(world, index):
            settle(world, index, Outcome.FAILED.value)
        else:
            world.asked[state.last_asked % len(world.asked)] = index
            state.last_asked += 1
            most -= 1


def _servable(world: World, index: int) -> bool:
    view = view_of(world, world.jobs[index].eap)
    for target in range(len(view.targets)):  # noqa: SIM110 - a generator does not compile
        if allowed(view, world.jobs[index].service, target):
            return True
    return False


def route(world: World, index: int, target: int) -> None:
    """Do as the policy chose."""
    state, job = world.state[0], world.jobs[index]
    view, request = view_of(world, job.eap), request_of(world, index)
    if target == HOLD:
        wait_at_eap(world, index)
    elif target == SHED:
        note_shed(view, job.service)
        settle(world, index, Outcome.SHED.value)
    else:
        job.stage, job.target = TRAVELLING, target
        job.expected_run = expected_run_time(view, request, target)
        job.expected_hold = expected_hold_time(view, request, target)
        note_sent(view, job.service, target, request.payload, job.expected_hold, state.now)
        world.replicas[target, job.service].held += 1
        world.flights[state.flights].job, world.flights[state.flights].target = index, target
        state.flights += 1
        push(world, state.now + state.decision_delay, LEAVE, index)


def leave(world: World, index: int) -> None:
    """Put the payload on its link."""
    state, job = world.state[0], world.jobs[index]
    link, payload = world.targets[0, job.target], job.payload
    job.dispatched = state.now
    if job.target != CLOUD:
        state.lan_bytes += payload if link.eap != job.eap else 0.0
        push(world, state.now + payload / link.bandwidth + link.latency, DELIVER, index)
    elif max(state.wan_free_at, state.now) < job.due:
        push(world, cross_wan(world, payload), DELIVER, index)
    else:  # it is dropped before its turn, and costs nothing
        push(world, max(job.due, state.now), DELIVER, index)


def cross_wan(world: World, size: float) -> float:
    """Queue a transfer on the one shared link, and return when it is through."""
    state, link = world.state[0], world.targets[0, CLOUD]
    state.wan_free_at = max(state.wan_free_at, state.now) + size / link.bandwidth
    state.wan_bytes += size
    return state.wan_free_at + link.latency


def reply(world: World, index: int, outcome: int, delay: float) -> None:
    job = world.jobs[index]
    job.stage, job.result = RETURNING, outcome
    push(world, world.state[0].now + delay, ANSWER, index)


def answer(world: World, index: int) -> None:
    """The dispatcher learns how its request ended."""
    job = world.jobs[index]
    view = view_of(world, job.eap)
    note_answered(view, job.service, job.target, job.expected_hold)
    begun = not math.isnan(job.first_byte)
    repeatable = math.isnan(job.started) or (world.profiles[job.service].idempotent and not begun)
    if job.result == Outcome.FAILED.value and repeatable:
        job.target, job.dispatched, job.started, job.finished = NOWHERE, math.nan, math.nan, math.nan
        wait_at_eap(world, index)
        return
    if job.result != Outcome.FAILED.value and not math.isnan(job.started):
        _learn(world, index)
    settle(world, index, job.result)


def _learn(world: World, index: int) -> None:
    job = world.jobs[index]
    view = view_of(world, job.eap)
    if job.cut_off:
        note_run(view, job.service, job.target, job.finished - job.started, True)
        return
    streamed = job.finished - job.first_byte
    note_run(view, job.service, job.target, job.first_byte - job.started, False)
    note_turnaround(view, job.service, world.state[0].now - job.dispatched - streamed)
    if job.stream == 0 or job.result == Outcome.ON_TIME.value:  # a stream that began too late was closed at once
        note_stream(view, job.service, job.target, streamed)


def settle(world: World, index: int, outcome: int) -> None:
    world.jobs[index].stage, world.jobs[index].outcome = OVER, outcome
    world.outcomes[outcome] += 1
    world.state[0].over += 1
