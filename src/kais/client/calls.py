"""Holds all that the blocking and the asyncio client share, which is all but the waiting."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import grpc

from kais.errors import InputError, KaisError
from kais.security.tls import Tier
from kais.transport import receipt
from kais.transport.options import LONGEST_DEADLINE, channel_options
from kais.transport.receipt import Receipt

CONNECT_SECONDS = 1.0  # before the next eAP is tried
ANY_SIZE = 2**31 - 1
UNREAD = grpc.StatusCode.CANCELLED, "CANCELLED"  # from gRPC itself, for calls that reach a server just as it stops
TRY_ELSEWHERE = ("not_serving", "no_target")  # causes for which the request has not run


@dataclass(frozen=True)
class Answer:
    """Holds a service's answer, and says where it ran."""

    payload: bytes
    target: str  # a node's name, or "cloud"
    receipt: Receipt | None = None  # with `explain`


class RequestError(KaisError):
    """Says why a request got no answer.

    `cause` is our word for it, such as `hopeless`. It is empty for the service's own error, or a broken link.
    """

    def __init__(self, code: grpc.StatusCode, details: str, trailers: Iterable[tuple[str, str | bytes]] = ()) -> None:
        found = dict(trailers)
        if (code, details) == UNREAD and not found:
            code, details = grpc.StatusCode.UNAVAILABLE, "the eAP stopped before it answered"
        super().__init__(f"{code.name}: {details}")
        self.code, self.details = code, details
        self.cause = str(found.get(receipt.CAUSE, ""))
        self.target = str(found[receipt.TARGET]) if receipt.TARGET in found else None
        self.receipt = receipt_in(found.items())

    def allows_another_try(self, idempotent: bool) -> bool:
        unanswered = self.cause == "lost" or not (self.cause or self.target)
        return self.cause in TRY_ELSEWHERE or (idempotent and unanswered and self.code == grpc.StatusCode.UNAVAILABLE)


class Failover:
    """Holds the eAPs that a client may use, and how it presents itself to them."""

    def __init__(self, addresses: str | Sequence[str], token: str | None, authority: str | Path | None) -> None:
        self.addresses = [addresses] if isinstance(addresses, str) else list(addresses)
        if not self.addresses:
            raise InputError("a client needs the address of at least one eAP")
        for address in self.addresses:
            host, _, port = address.rpartition(":")
            if not (host and "/" not in host and port.isdecimal() and 0 < int(port) < 2**16):
                raise InputError(f"{address!r} is not an eAP's address, such as 127.0.0.1:50051")
        if token and not (token.isascii() and token.isprintable()):
            raise InputError("a token is one line of ASCII")
        self.options, self.credentials = channel_options(ANY_SIZE), None
        if authority:
            self.credentials = grpc.ssl_channel_credentials(Path(authority).read_bytes())
            self.options.append(("grpc.ssl_target_name_override", Tier.EAP.server_name))
        self._token = ((receipt.TOKEN, token),) if token else ()
        self._first = 0

    def metadata(self, given: Mapping[str, str] | None, explain: bool) -> tuple[tuple[str, str], ...]:
        asks = ((receipt.RECEIPT, receipt.EXPLAIN),) if explain else ()
        return (*((name.lower(), value) for name, value in (given or {}).items()), *self._token, *asks)

    def attempts(self, deadline: float | None) -> Iterator["Attempt"]:
        """Each eAP once, starting with the one that was used last."""
        due = None if deadline is None else time.monotonic() + min(deadline, LONGEST_DEADLINE)
        count, first = len(self.addresses), self._first
        for step in range(count):
            self._first = (first + step) % count
            yield Attempt(self._first, due, last=step == count - 1)


@dataclass(frozen=True)
class Attempt:
    """Describes one try at one eAP."""

    eap: int
    due: float | None
    last: bool

    @property
    def time_left(self) -> float | None:
        return None if self.due is None else max(self.due - time.monotonic(), 0.0)

    @property
    def connect_seconds(self) -> float:
        """Half of the time is kept for the other eAPs."""
        return CONNECT_SECONDS if (left := self.time_left) is None else min(CONNECT_SECONDS, left / 2)


def receipt_in(trailers: Iterable[tuple[str, str | bytes]] | None) -> Receipt | None:
    return next((Receipt.from_json(value) for name, value in trailers or () if name == receipt.RECEIPT), None)
