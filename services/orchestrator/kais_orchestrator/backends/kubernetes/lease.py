"""Elects the one orchestrator that acts, with a Lease.

Clocks may differ, so nobody trusts the times written in it. A standby takes it once it has seen it unchanged for its
whole duration, and the holder stands down earlier than that, counting from before it asked to renew.
"""

import asyncio
import logging
import math
import time
from contextlib import suppress
from datetime import UTC, datetime
from http import HTTPStatus

from kais.errors import KaisError
from kais_orchestrator.backends.kubernetes.api import Api, ApiError
from kais_orchestrator.backends.kubernetes.names import Object, object_name

log = logging.getLogger(__name__)

STAND_DOWN = 2 / 3  # of its duration
RENEW_EVERY = 2.0  # seconds, or more often for a short one


class Lease:
    """Acquires, renews and releases the orchestrators' Lease."""

    def __init__(self, api: Api, namespace: str, cluster_name: str, identity: str, duration: int) -> None:
        self._api, self._name, self._identity = api, object_name("orchestrator", cluster_name), identity
        self._leases = f"/apis/coordination.k8s.io/v1/namespaces/{namespace}/leases"
        self._duration, self._good_for, self._period = duration, STAND_DOWN * duration, min(RENEW_EVERY, duration / 7)
        self._lease: Object = {}
        self._changed_at = self._renewed_at = -math.inf

    @property
    def held(self) -> bool:
        return time.monotonic() < self._renewed_at + self._good_for

    def check(self) -> None:
        if not self.held:
            raise KaisError("this orchestrator has lost its Lease, and another may be acting")

    async def acquire(self) -> None:
        logged = None
        while True:
            try:
                if await self._claim():
                    return
                message = f"standing by, as {self._lease['spec']['holderIdentity']} holds the Lease"
            except ApiError as error:
                message = f"cannot take the Lease yet: {error}"
            if message != logged:
                log.warning("%s", logged := message)
            await asyncio.sleep(self._period)

    async def keep(self) -> None:
        """Until it is lost, which is final: another may have moved replicas meanwhile."""
        while True:
            await asyncio.sleep(self._period)
            if not self.held:
                return
            try:
                async with asyncio.timeout(self._renewed_at + self._good_for - time.monotonic()):
                    if not await self._claim():
                        self._renewed_at = -math.inf
            except (ApiError, TimeoutError) as error:
                log.warning("cannot renew the Lease: %s", str(error) or "it timed out")

    async def release(self) -> None:
        """So that the next one need not wait."""
        held, self._renewed_at = self.held, -math.inf
        with suppress(ApiError, TimeoutError):
            async with asyncio.timeout(RENEW_EVERY):
                if held and (spec := await self._read()).get("holderIdentity") == self._identity:
                    await self._write(spec | {"holderIdentity": ""})

    async def _claim(self) -> bool:
        began = time.monotonic()
        spec, now = await self._read(), datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        if (holder := spec.get("holderIdentity")) != self._identity:
            if holder and time.monotonic() < self._changed_at + spec.get("leaseDurationSeconds", self._duration):
                return False
            spec = {"acquireTime": now, "leaseTransitions": spec.get("leaseTransitions", -1) + 1}
        ours = {"holderIdentity": self._identity, "leaseDurationSeconds": self._duration, "renewTime": now}
        await self._write(spec | ours)
        self._renewed_at = began
        return True

    async def _read(self) -> Object:
        try:
            lease = await self._api.call("GET", f"{self._leases}/{self._name}")
        except ApiError as error:
            if error.status != HTTPStatus.NOT_FOUND:
                raise
            lease = {}
        if lease != self._lease:
            self._lease, self._changed_at = lease, time.monotonic()
        return lease.get("spec", {})

    async def _write(self, spec: Object) -> None:
        """It carries the version that was read, so of two claims at once the server refuses one."""
        if self._lease:
            await self._api.call("PUT", f"{self._leases}/{self._name}", self._lease | {"spec": spec})
        else:
            await self._api.call("POST", self._leases, {"metadata": {"name": self._name}, "spec": spec})
