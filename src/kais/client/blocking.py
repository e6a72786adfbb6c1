"""Sends requests, and blocks until they are answered."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import grpc

from kais.client.calls import Answer, Failover, RequestError, receipt_in
from kais.v1.dispatcher_pb2 import SubmitRequest
from kais.v1.dispatcher_pb2_grpc import DispatcherServiceStub


class Client:
    """Sends requests to one eAP, and to the next when that one is gone. Threads may share it.

    `authority` is the cluster's ca.crt, which turns TLS on.
    """

    def __init__(
        self, addresses: str | Sequence[str], *, token: str | None = None, authority: str | Path | None = None
    ) -> None:
        self._failover = Failover(addresses, token, authority)
        self._eaps = [_Eap(address, self._failover) for address in self._failover.addresses]

    def submit(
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
        """`deadline` is in seconds, by default the service's. Raises RequestError.

        A request that may have run goes to another eAP only if it is `idempotent`.
        """
        request = SubmitRequest(service=service, payload=payload, path=path)
        for attempt in self._failover.attempts(deadline):
            eap = self._eaps[attempt.eap]
            if not (attempt.last or eap.connects(attempt.connect_seconds)):
                continue
            try:
                response, call = eap.stub.Submit.with_call(
                    request, timeout=attempt.time_left, metadata=self._failover.metadata(metadata, explain)
                )
                return Answer(response.payload, response.target, receipt_in(call.trailing_metadata()))
            except grpc.RpcError as failure:
                trailers: Any = failure.trailing_metadata() or ()
                error = RequestError(failure.code(), failure.details() or "", trailers)
            if not error.allows_another_try(idempotent):
                break
        raise error

    def close(self) -> None:
        for eap in self._eaps:
            eap.channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class _Eap:
    def __init__(self, address: str, failover: Failover) -> None:
        if failover.credentials:
            self.channel = grpc.secure_channel(f"dns:///{address}", failover.credentials, failover.options)
        else:
            self.channel = grpc.insecure_channel(f"dns:///{address}", failover.options)
        self.stub = DispatcherServiceStub(self.channel)
        self._check_health: grpc.UnaryUnaryMultiCallable = self.channel.unary_unary("/grpc.health.v1.Health/Check")

    def connects(self, seconds: float) -> bool:
        """A blocking channel tells its state only late, from another thread, so this spends a round trip."""
        try:
            self._check_health(b"", timeout=seconds)
        except grpc.RpcError:
            return False
        return True
