"""Lists every way in which we can end a request without its service's answer, and how each listener says it."""

from enum import Enum

from grpc import StatusCode

from kais.runs.run import Outcome


class Cause(Enum):
    """Says why a request ended. Its name, in lower case, is the word in `Kais-Cause`, in logs and on the dashboard."""

    BAD_REQUEST = Outcome.FAILED, StatusCode.INVALID_ARGUMENT, 400, "the request is malformed"
    NO_CREDENTIALS = Outcome.FAILED, StatusCode.UNAUTHENTICATED, 401, "a valid Kais-Token is required"
    UNKNOWN_SERVICE = Outcome.FAILED, StatusCode.NOT_FOUND, 404, "no such service"
    TOO_LARGE = Outcome.FAILED, StatusCode.RESOURCE_EXHAUSTED, 413, "over the size limit"
    STREAMING = (
        Outcome.FAILED,
        StatusCode.UNIMPLEMENTED,
        501,
        "only a gRPC client and a gRPC service can stream messages",
    )
    UNSUPPORTED = Outcome.FAILED, StatusCode.UNIMPLEMENTED, 501, "KaiS cannot pass this request on"
    HOPELESS = Outcome.SHED, StatusCode.RESOURCE_EXHAUSTED, 429, "shed, as it could not finish in time anywhere"
    OVERLOAD = Outcome.SHED, StatusCode.RESOURCE_EXHAUSTED, 429, "shed, as the service is overloaded"
    QUEUE_FULL = Outcome.SHED, StatusCode.RESOURCE_EXHAUSTED, 429, "shed, as the queue is full"
    LATE_WAITING = Outcome.LATE, StatusCode.DEADLINE_EXCEEDED, 504, "the deadline passed before it could start"
    LATE_RUNNING = Outcome.LATE, StatusCode.DEADLINE_EXCEEDED, 504, "the deadline passed while it ran"
    LATE_RETURNING = Outcome.LATE, StatusCode.DEADLINE_EXCEEDED, 504, "the deadline passed before its answer was back"
    LATE = Outcome.LATE, StatusCode.DEADLINE_EXCEEDED, 504, "the deadline passed"
    NOT_SERVING = Outcome.FAILED, StatusCode.UNAVAILABLE, 503, "this eAP is starting or shutting down"
    NO_TARGET = Outcome.FAILED, StatusCode.UNAVAILABLE, 503, "nothing can serve it now"
    LOST = Outcome.FAILED, StatusCode.UNAVAILABLE, 503, "it was lost, and may have run"
    BAD_ANSWER = Outcome.FAILED, StatusCode.INTERNAL, 502, "its replica's answer cannot be passed on"
    IDLE = Outcome.FAILED, StatusCode.UNAVAILABLE, 504, "the stream was idle for too long"
    DRAINED = Outcome.FAILED, StatusCode.UNAVAILABLE, 503, "the stream outlasted a drain"
    CANCELLED = Outcome.FAILED, StatusCode.CANCELLED, 499, "its client gave up"
    INTERNAL = Outcome.FAILED, StatusCode.INTERNAL, 500, "the dispatcher failed; see its log"

    def __init__(self, outcome: Outcome, code: StatusCode, status: int, meaning: str) -> None:
        self.outcome, self.code, self.status, self.meaning = outcome, code, status, meaning

    @property
    def word(self) -> str:
        return self.name.lower()


SERVICE_ERROR = "service_error"
MEANINGS = {cause.word: cause.meaning for cause in Cause} | {SERVICE_ERROR: "the service answered with an error"}


class RefusedError(Exception):
    """Ends a request with a cause. Its text is for the client."""

    def __init__(self, cause: Cause, detail: str = "") -> None:
        super().__init__(f"{cause.meaning}: {detail}" if detail else cause.meaning)
        self.cause = cause


# Where a client and its service speak different protocols, one's error is given as the nearest of the other's.
_NEAREST = (
    (400, StatusCode.INVALID_ARGUMENT),
    (401, StatusCode.UNAUTHENTICATED),
    (403, StatusCode.PERMISSION_DENIED),
    (404, StatusCode.NOT_FOUND),
    (409, StatusCode.ABORTED),
    (409, StatusCode.ALREADY_EXISTS),
    (412, StatusCode.FAILED_PRECONDITION),
    (416, StatusCode.OUT_OF_RANGE),
    (429, StatusCode.RESOURCE_EXHAUSTED),
    (500, StatusCode.INTERNAL),
    (501, StatusCode.UNIMPLEMENTED),
    (503, StatusCode.UNAVAILABLE),
    (504, StatusCode.DEADLINE_EXCEEDED),
    (200, StatusCode.OK),
)
_CODES = dict(reversed(_NEAREST))
_STATUSES = {code.value[0]: status for status, code in _NEAREST}


def as_grpc(status: int) -> StatusCode:
    return StatusCode.OK if 200 <= status < 300 else _CODES.get(status, StatusCode.UNKNOWN)


def as_http(code: int) -> int:
    return _STATUSES.get(code, 500)
