"""Waits until a testbed that has just been started can serve."""

import asyncio
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

import aiohttp

from kais.errors import InputError, KaisError
from kais.runtime.context import Role
from kais_cli.status.client import Status, StatusClient, hosts
from kais_cli.testbed.process import Process

LOOK_EVERY = 0.2
START_WITHIN = 900.0  # an image may have to be pulled
RUN_THE_MODEL = (Role.DISPATCHER, Role.ENCODER, Role.ORCHESTRATOR)


async def until_ready(
    processes: Sequence[Process], status_client: StatusClient, learned: bool, progress: Callable[[str], object]
) -> Status:
    """Every process serves, every replica is ready or has failed, and all run one version of the model, if any."""
    roles = [role for each in processes for role in each.program.roles * len(each.program.hosts)]
    consumers = sum(role in RUN_THE_MODEL for role in roles) if learned else 0
    waiting, deadline = list(processes), time.monotonic() + START_WITHIN
    async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=2)) as session:
        while True:
            _require_running(processes)
            waiting = [process for process in waiting if not await _answers(session, f"{process.url}/readyz")]
            step = f"Starting processes: {len(processes) - len(waiting)} of {len(processes)}"
            if not waiting:
                try:
                    status = await status_client.status()
                    if status["ready"] and _agree(status["models"], consumers):
                        return status
                    step = f"Starting replicas: waiting for {_awaited(status)}"
                except KaisError as error:
                    step = f"Starting replicas: {error}"
            if time.monotonic() > deadline:
                raise KaisError(f"the cluster was not ready in {START_WITHIN:g} s. {step}")
            progress(step)
            await asyncio.sleep(LOOK_EVERY)


def _require_running(processes: Sequence[Process]) -> None:
    for process in processes:
        if process.pid is None:
            kind = InputError if process.refused_its_input else KaisError
            raise kind(f"{process.program.name} did not start: {process.why_it_ended()}")


def _agree(models: list[Status], consumers: int) -> bool:
    """One that has no model yet would serve with the heuristic, under the policy's name."""
    versions = {model["version"] for model in models}
    return len(models) >= consumers and len(versions) <= 1 and None not in versions


def _awaited(status: Status) -> str:
    starting = (
        f"{replica['service']} on {host['name']}"
        for host in hosts(status)
        for replica in host["replicas"]
        if replica["state"] == "starting"
    )
    return next(starting, "the last reports, and the model")


async def _answers(session: aiohttp.ClientSession, url: str) -> bool:
    with suppress(aiohttp.ClientError, TimeoutError):
        async with session.get(url) as response:
            return response.ok
    return False
