"""Calls one API server through the official client, with rotating credentials, deadlines and retries.

Objects stay plain dictionaries. The client's typed models take over 100 MB to import, and refuse whole lists for one
field that they do not expect.
"""

import asyncio
import json
import math
import random
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, suppress
from http import HTTPStatus

import aiohttp
import yaml
from kubernetes.aio import client, config

from kais.errors import InputError, KaisError
from kais_orchestrator.backends.kubernetes.names import Object

TIMEOUT = 10.0  # of one attempt
RETRY_FOR = 30.0  # of all attempts at one call
FIRST_DELAY, LONGEST_DELAY = 0.1, 5.0
LONGEST_RETRY_AFTER = 300.0
REREAD_CREDENTIALS = 60.0
NO_ANSWER = 0  # in place of a status


class ApiError(KaisError):
    """Says that an API server refused a call, or did not answer."""

    def __init__(self, message: str, status: int = NO_ANSWER, reason: str = "", retry_after: float = 0.0) -> None:
        super().__init__(message)
        self.status, self.reason, self.retry_after = status, reason, retry_after

    def may_pass(self, method: str) -> bool:
        if self.status == HTTPStatus.CONFLICT:  # over a quota's counter, say; a stale update would only fail again
            return method == "POST" and self.reason != "AlreadyExists"
        return self.status in (NO_ANSWER, HTTPStatus.UNAUTHORIZED, HTTPStatus.TOO_MANY_REQUESTS) or self.status >= 500


def delays() -> Iterator[float]:
    delay = FIRST_DELAY
    while True:
        yield delay * random.uniform(1.0, 1.5)
        delay = min(2 * delay, LONGEST_DELAY)


class Api:
    """Calls and watches one API server."""

    def __init__(self, kubeconfig: str | None, context: str | None = None) -> None:
        """With no kubeconfig, it is the cluster that this Pod runs in."""
        self.name = f"the API server of {context}" if context else "the API server"
        self._kubeconfig, self._context = kubeconfig, context
        self._client: client.ApiClient | None = None
        self._read_at = -math.inf

    async def connect(self) -> client.ApiClient:
        """The client reads a kubeconfig's token only once, and a Pod's too late to answer a refusal."""
        if self._client is None or time.monotonic() > self._read_at + REREAD_CREDENTIALS:
            settings = self._client.configuration if self._client else client.Configuration()
            settings.client_session_kwargs = {"trust_env": False}  # a proxy must be named in the kubeconfig
            try:
                if self._kubeconfig:
                    await config.load_kube_config(self._kubeconfig, self._context, settings, persist_config=False)
                else:
                    config.load_incluster_config(settings, try_refresh_token=False)
                self._client = self._client or client.ApiClient(settings)
            except yaml.YAMLError:  # its message would quote the file, tokens and all
                raise InputError(f"{self._kubeconfig}: is not YAML") from None
            except (config.ConfigException, OSError, ValueError, TypeError, AttributeError, KeyError) as error:
                source = self._kubeconfig or "no --backend-option kubeconfig=FILE, and no service account of a Pod"
                raise InputError(f"{source}: cannot reach {self.name}: {error}") from error
            self._read_at = time.monotonic()
        return self._client

    async def call(
        self,
        method: str,
        path: str,
        body: Object | None = None,
        retry_for: float | None = None,
        before: Callable[[], None] = lambda: None,
        **query: object,
    ) -> Object:
        """It is tried again while the trouble may pass. `before` precedes each attempt, and may raise to forbid it."""
        give_up, waits = time.monotonic() + (RETRY_FOR if retry_for is None else retry_for), delays()
        while True:
            before()
            try:
                async with self._request(method, path, body, query, TIMEOUT) as response:
                    return json.loads(await response.read())
            except ApiError as error:
                delay = max(next(waits), error.retry_after)
                if not error.may_pass(method) or time.monotonic() + delay > give_up:
                    raise
                await asyncio.sleep(delay)

    async def watch(self, path: str, seconds: int, **query: object) -> AsyncIterator[tuple[str, Object]]:
        """The server is to end it after `seconds`. One that outlasts that has stalled, and is an error."""
        query |= {"watch": "true", "allowWatchBookmarks": "true", "timeoutSeconds": seconds}
        async with self._request("GET", path, None, query, seconds + min(seconds, TIMEOUT)) as response:
            async for line in response.content:
                event = json.loads(line)
                if event["type"] == "ERROR":
                    raise self._refusal(event["object"].get("code", NO_ANSWER), event["object"])
                yield event["type"], event["object"]

    async def close(self) -> None:
        if self._client:
            await self._client.close()

    @asynccontextmanager
    async def _request(
        self, method: str, path: str, body: Object | None, query: Object, seconds: float
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        try:
            async with asyncio.timeout(TIMEOUT):  # a kubeconfig may run a program
                api = await self.connect()
            request = await api.param_serialize(
                method,
                path,
                query_params=[(key, value) for key, value in query.items() if value],
                header_params={"Accept": "application/json", "Content-Type": kind},
                body=body,
                auth_settings=["BearerToken"],
            )
            answer = await api.call_api(*request, _request_timeout=aiohttp.ClientTimeout(seconds, connect=TIMEOUT))
            async with answer.response as response:
                if response.status >= HTTPStatus.BAD_REQUEST:
                    raise self._refusal(response.status, await _status(response), response.headers.get("Retry-After"))
                yield response
        except (aiohttp.ClientError, OSError, ValueError) as error:  # the last: not JSON, or no credentials just now
            raise ApiError(f"{self.name} does not answer: {str(error) or 'it timed out'}") from error

    def _refusal(self, code: int, status: Object, retry_after: str | None = None) -> ApiError:
        if code == HTTPStatus.UNAUTHORIZED:
            self._read_at = -math.inf
        wait = min(float(retry_after), LONGEST_RETRY_AFTER) if retry_after and retry_after.isdecimal() else 0.0
        return ApiError(f"{self.name} says {code}: {status.get('message', '')}", code, status.get("reason", ""), wait)


async def _status(response: aiohttp.ClientResponse) -> Object:
    """A load balancer's error is not a Status object."""
    with suppress(ValueError):
        if isinstance(status := json.loads(await response.read()), dict):
            return status
    return {"message": response.reason}
