"""Authenticates a request and routes it to its service, in the same way for every listener."""

import hmac
import itertools
import re
import secrets

from kais.cluster.model import Cluster, Service
from kais.cluster.quantities import parse_duration
from kais.runtime.context import ServiceContext
from kais.text import closest
from kais.transport.options import LONGEST_DEADLINE
from kais.v1.executor_pb2 import ExecuteRequest
from kais_dispatcher.causes import Cause, RefusedError
from kais_dispatcher.request import InboundRequest

LONGEST_QUOTE = 100  # characters of a client's text in a message
PATH = re.compile(r"/[^\x00-\x20\x7f]{0,16383}")


class Ingress:
    """Checks the token and the limits, finds the service and the deadline, and makes an `InboundRequest`."""

    def __init__(self, context: ServiceContext) -> None:
        self.context = context
        self.guarded = context.credentials is not None and not context.open_listeners
        self._prefix, self._numbers = secrets.token_hex(4), itertools.count(1)
        self._use_cluster(context.cluster)
        context.subscribe(self._use_cluster)

    def check_token(self, given: str | bytes | None) -> None:
        if self.guarded and self.context.credentials:
            wanted = self.context.credentials.keys.token.encode()
            found = given.encode(errors="replace") if isinstance(given, str) else given
            if not (wanted and found and hmac.compare_digest(found, wanted)):
                raise RefusedError(Cause.NO_CREDENTIALS)

    def named(self, name: str) -> Service:
        return _find(name, self._by_name, "")

    def with_method(self, method: str) -> Service:
        hint = " List it under a service's grpc_services, or send the metadata kais-service."
        return _find(method.removeprefix("/").partition("/")[0], self._by_grpc_name, hint)

    def at_host(self, host: str) -> Service | None:
        return self._by_host.get(host.lower().partition(":")[0].removesuffix("."))

    def deadline(self, service: Service, header: str | bytes | None, own: float | None = None) -> float:
        """The shorter of the header's and the call's own, else the service's."""
        if header is not None:
            try:
                seconds = parse_duration(str(header))
            except ValueError:
                raise RefusedError(
                    Cause.BAD_REQUEST, "Kais-Deadline takes a time with its unit, such as 800ms"
                ) from None
            own = seconds if own is None else min(own, seconds)
        return min(service.deadline if own is None else max(own, 0.0), LONGEST_DEADLINE)

    def check_size(self, size: int) -> None:
        if size > (limit := self.context.cluster.max_payload):
            raise RefusedError(Cause.TOO_LARGE, f"a payload may have {limit} bytes")

    def inbound(
        self, service: Service, method: str, path: str, payload: bytes, arrival: float, deadline: float
    ) -> InboundRequest:
        self.check_size(len(payload))
        if not PATH.fullmatch(path):
            raise RefusedError(Cause.BAD_REQUEST, "a path starts with /, and has no spaces or control characters")
        if service.protocol == "grpc" and (path.count("/") != 2 or not path.isascii()):
            raise RefusedError(Cause.BAD_REQUEST, f"{service.name} needs a method, such as /acme.v1.Thumbnails/Make")
        request_id = f"{self._prefix}-{next(self._numbers)}"
        message = ExecuteRequest(id=request_id, eap=self.context.host, service=service.name, method=method, path=path)
        return InboundRequest(service, message, payload, arrival, deadline)

    def _use_cluster(self, cluster: Cluster) -> None:
        self._by_name = {service.name: service for service in cluster.services}
        self._by_host = {host.lower(): service for service in cluster.services for host in service.hosts}
        self._by_grpc_name = {name: service for service in cluster.services for name in service.grpc_services}


def _find(name: str, known: dict[str, Service], hint: str) -> Service:
    if name in known:
        return known[name]
    name = name[:LONGEST_QUOTE]
    guess = f" The closest is {match}." if (match := closest(name, known, cutoff=0)) else ""
    raise RefusedError(Cause.UNKNOWN_SERVICE, f"{name!r}.{guess}{hint}")
