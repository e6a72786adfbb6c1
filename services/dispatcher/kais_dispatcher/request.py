"""Follows one request from its listener to its answer."""

import asyncio
from dataclasses import dataclass, field
from typing import Any, cast

from kais.cluster.model import Service
from kais.runs.run import Outcome
from kais.transport.breaker import succeeded
from kais.transport.receipt import Candidate, Receipt
from kais.v1.executor_pb2 import ExecuteRequest, ExecuteResponse
from kais_dispatcher.causes import RefusedError

SERVICE_ERROR = "service_error"


@dataclass(eq=False, slots=True)
class InboundRequest:
    """Holds a client's request. It names its service and targets, as their indices change when the cluster does."""

    service: Service
    message: ExecuteRequest  # all but its payload
    payload: bytes
    arrival: float
    deadline: float  # seconds from arrival
    due: float = field(init=False)
    size: int = field(init=False)
    wants: str = ""  # the kind of receipt that its client asked for
    tried: tuple[str, ...] = ()  # the target of each attempt
    wan_bytes: int = 0
    lan_bytes: int = 0
    candidates: tuple[Candidate, ...] = ()
    # Of the last attempt.
    target: str | None = None
    in_flight: bool = False
    dispatched: float | None = None
    started: float | None = None
    finished: float | None = None
    run_time: float = 0.0  # at speed 1, where the run says something of the service
    answer: bytes = b""  # its payload, which a message would copy at each reading
    # The end.
    result: ExecuteResponse | RefusedError | None = None
    answered: float | None = None
    over: asyncio.Future[None] | None = None
    timer: asyncio.TimerHandle | None = None

    def __post_init__(self) -> None:
        self.due, self.size = self.arrival + self.deadline, len(self.payload)

    @property
    def outcome(self) -> Outcome:
        if isinstance(self.result, RefusedError):
            return self.result.cause.outcome
        return Outcome.ON_TIME if self.result and succeeded(self.result) else Outcome.FAILED

    @property
    def cause(self) -> str:
        if isinstance(self.result, RefusedError):
            return self.result.cause.word
        return "" if self.outcome == Outcome.ON_TIME else SERVICE_ERROR

    @property
    def answer_bytes(self) -> int:
        return len(self.answer) if isinstance(self.result, ExecuteResponse) else 0

    def settle(self, result: ExecuteResponse | RefusedError, now: float) -> None:
        """The first result stands, except that a late request may yet learn why it was late."""
        if self.result is None:
            self.result, self.answered = result, now
        elif self.outcome == Outcome.LATE and isinstance(result, RefusedError) and result.cause.outcome == Outcome.LATE:
            self.result = result
        if self.over and not self.over.done():
            self.over.set_result(None)

    def receipt(self) -> Receipt:
        times = (self.dispatched, self.started, self.finished, self.answered)
        dispatched, started, finished, answered = (None if t is None else round(t - self.arrival, 6) for t in times)
        return Receipt(
            outcome=cast(Any, self.outcome.name.lower()),
            cause=self.cause,
            id=self.message.id,
            target=self.target,
            dispatched=dispatched,
            started=started,
            finished=finished,
            answered=answered,
            attempts=len(self.tried),
            wan_bytes=self.wan_bytes,
            lan_bytes=self.lan_bytes,
            answer_bytes=self.answer_bytes,
            candidates=self.candidates,
        )
