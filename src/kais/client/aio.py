"""Sends requests from asyncio."""

import asyncio
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

import grpc

from kais.client.calls import Answer, Failover, RequestError, receipt_in
from kais.transport import receipt
from kais.transport.channels import connect
from kais.transport.receipt import Receipt
from kais.v1.dispatcher_pb2 import SubmitRequest
from kais.v1.dispatcher_pb2_grpc import DispatcherServiceStub

RECEIPT_SECONDS = 3.0  # after the deadline


class AsyncClient:
    """Sends requests as `kais.Client` does, from asyncio. Make it inside the event loop."""

    def __init__(
        self, addresses: str | Sequence[str], *, token: str | None = None, authority: str | Path | None = None
    ) -> None:
        self._failover = failover = Failover(addresses, token, authority)
        self._channels = [
            grpc.aio.secure_channel(f"dns:///{address}", failover.credentials, failover.options)
            if failover.credentials
            else grpc.aio.insecure_channel(f"dns:///{address}", failover.options)
            for address in failover.addresses
        ]
        self._stubs = [DispatcherServiceStub(channel) for channel in self._channels]

    async def ready(self, seconds: float = 10.0) -> bool:
        """Connect now, so that the first request need not. False if no eAP could be reached."""
        return any(await asyncio.gather(*(connect(channel, seconds) for channel in self._channels)))

    async def submit(
        self,
        service: str,
        payload: bytes = b"",
        *,
        deadline: float | None = None,
        path: str = "",
        metadata: Mapping[str, str] | None = None,
        idempotent: bool = False,
        explain: bool = False,
    ) -> Answer:
        """As `Client.submit`. Cancelling it ends the request, as its service's `on_cancel` says."""
        request = SubmitRequest(service=service, payload=payload, path=path)
        for attempt in self._failover.attempts(deadline):
            if not (attempt.last or await connect(self._channels[attempt.eap], attempt.connect_seconds)):
                continue
            call = self._stubs[attempt.eap].Submit(
                request, timeout=attempt.time_left, metadata=self._failover.metadata(metadata, explain)
            )
            try:
                response = await call
                return Answer(response.payload, response.target, receipt_in(await call.trailing_metadata()))
            except grpc.aio.AioRpcError as failure:
                error = RequestError(failure.code(), failure.details() or "", failure.trailing_metadata() or ())
            if not error.allows_another_try(idempotent):
                break
        raise error

    async def measure(
        self,
        service: str,
        payload: bytes = b"",
        *,
        deadline: float,
        work: float = 1.0,
        path: str = "",
        stream: float | None = None,
        stream_within: float = 0.0,
    ) -> Receipt:
        """How a request fared, for load generators. It never raises, and waits for a late request's timings too.

        `stream` asks a synthetic service to stream for so long. The call ends `stream_within` after the deadline.
        """
        asks = {receipt.RECEIPT: receipt.TIMINGS, receipt.DEADLINE: f"{deadline:.6f}s", receipt.WORK: f"{work:.9g}"}
        if stream is not None:
            asks[receipt.STREAM] = f"{stream:.9g}"
        whole_call = deadline + stream_within + RECEIPT_SECONDS
        try:
            answer = await self.submit(service, payload, deadline=whole_call, path=path, metadata=asks)
        except RequestError as error:
            late = error.code == grpc.StatusCode.DEADLINE_EXCEEDED
            return error.receipt or Receipt("late" if late else "failed", error.cause or error.code.name.lower())
        return answer.receipt or Receipt("on_time", target=answer.target)

    async def close(self) -> None:
        for channel in self._channels:
            await channel.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
