"""Reads a Kubernetes node's figures from its kubelet. The monitor's cgroup would tell only of its own Pod."""

import logging
import math
import os
import ssl
import time
from pathlib import Path
from typing import Any

import aiohttp

from kais.v1.monitor_pb2 import Resources

log = logging.getLogger(__name__)

ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")
READ_EVERY = 10.0  # the kubelet measures no more often
RETRY_EVERY = 60.0
TIMEOUT = 2.0


class Kubelet:
    """Reads the kubelet's summary, and keeps it until the next one is due."""

    def __init__(self, url: str, account: Path = ACCOUNT) -> None:
        self._url, self._account = url, account
        self._resources: Resources | None = None
        self._next_at = -math.inf
        self._warned = False

    async def read(self) -> Resources | None:
        """None where it is not allowed, or the kubelet cannot prove that it belongs to the cluster."""
        if time.monotonic() >= self._next_at:
            try:
                self._resources = _resources((await self._summary())["node"])
            except (aiohttp.ClientError, OSError, ValueError, LookupError, TypeError, AttributeError) as error:
                cause = f"it says {error.status}" if isinstance(error, aiohttp.ClientResponseError) else str(error)
                if not self._warned:
                    log.warning("measuring without the kubelet at %s: %s", self._url, cause or "it timed out")
                self._resources = None
            self._warned = self._resources is None
            self._next_at = time.monotonic() + (RETRY_EVERY if self._warned else READ_EVERY)
        return self._resources

    async def _summary(self) -> dict[str, Any]:
        if not self._url.startswith("https://"):
            raise ValueError("the token is sent only over https")
        headers = {"Authorization": f"Bearer {(self._account / 'token').read_text().strip()}"}  # it rotates
        trust = ssl.create_default_context(cafile=self._account / "ca.crt")
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(TIMEOUT), raise_for_status=True) as session,
            session.get(f"{self._url}/stats/summary", headers=headers, ssl=trust, allow_redirects=False) as response,
        ):
            return await response.json()


def _resources(node: dict[str, Any]) -> Resources:
    cpu, memory, disk = (node.get(part, {}) for part in ("cpu", "memory", "fs"))
    used, available = memory.get("workingSetBytes"), memory.get("availableBytes")
    return Resources(
        cpu=os.cpu_count(),
        cpu_used=cpu["usageNanoCores"] / 1e9 if "usageNanoCores" in cpu else None,
        memory=None if used is None or available is None else used + available,
        memory_used=used,
        storage=disk.get("capacityBytes"),
        storage_used=disk.get("usedBytes"),
    )
