"""Records the most recent requests of the cluster: their arrivals, routes, sizes and run times."""

import logging
import time
from collections import deque
from collections.abc import Callable, Container
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kais.cluster.model import Cluster
from kais.errors import InputError
from kais.history.columns import check, column, names_of
from kais.networks.file import arrays_from_bytes, arrays_to_bytes
from kais.runs.run import Outcome
from kais.scheduling.routes import LONGEST_ROUTE
from kais.v1.trainer_pb2 import FinishedRequests, FrameRecord

MAX_REQUESTS = 250_000  # 9 MB
MAX_ROUTES = 4096  # over all services; a request with a further one is kept without it
RECORD = np.dtype(
    [
        ("time", "f8"),  # of its arrival, on the records' clock
        ("eap", "u2"),  # this and `service` index the names
        ("service", "u2"),
        ("deadline", "f4"),
        ("payload", "u4"),
        ("answer", "u4"),
        ("outcome", "u1"),
        ("run_time", "f4"),  # until the first byte, at speed 1; 0 if it never ran
        ("cut_off", "?"),
        ("stream", "f4"),  # after the first byte, at speed 1
        ("route", "u2"),  # indexes the routes, of which the first is empty
    ]
)
COPIED = ("deadline", "payload", "answer", "outcome", "run_time", "cut_off", "stream")

log = logging.getLogger(__name__)


class Traffic(NamedTuple):
    """Holds some of the recorded requests."""

    rows: np.ndarray  # of RECORD, in order of arrival
    names: tuple[str, ...]
    routes: tuple[str, ...] = ("",)

    @property
    def throughput_rate(self) -> float:
        return float(np.mean(self.rows["outcome"] == Outcome.ON_TIME))

    def to_bytes(self) -> bytes:
        columns = {name: self.rows[name] for name in RECORD.names or ()}
        return arrays_to_bytes(columns, {"names": self.names, "routes": self.routes})


World = tuple[Cluster, FrameRecord | None, Traffic]  # all that a simulation is rebuilt from


class Records:
    """Keeps the newest requests, within a bound. Its clock goes on from the last record after a restart."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._origin = clock, clock()
        self._batches: deque[np.ndarray] = deque()
        self._names: dict[str, int] = {}
        self._routes = {"": 0}
        self._count = 0
        self.added = self.on_time = 0  # ever, in this process
        self.frame: FrameRecord | None = None  # the latest

    def __len__(self) -> int:
        return self._count

    @property
    def now(self) -> float:
        return self._clock() - self._origin

    def add(self, eap: str, requests: FinishedRequests, services: Container[str], waited: float = 0.0) -> None:
        """Requests for a service that is not among `services` are left out."""
        check(requests)
        columns = {name: np.array(column(requests, name)) for name in ("service", "age", "route", *COPIED)}
        routes = names_of(requests, "route")
        numbers = np.array([self._number(name) if name in services else -1 for name in requests.services], int)
        service = numbers[columns["service"].astype(int)]
        rows = np.zeros(len(service), RECORD)
        rows["time"], rows["eap"], rows["service"] = self.now - waited - columns["age"], self._number(eap), service
        for name in COPIED:
            rows[name] = columns[name]
        rows = rows[service >= 0]
        used, places = np.unique(columns["route"][service >= 0], return_inverse=True)
        rows["route"] = np.array([self._route_number(routes[index]) for index in used.tolist()], int)[places]
        self._keep(rows)
        self.added += len(rows)
        self.on_time += int(np.sum(rows["outcome"] == Outcome.ON_TIME))

    def since(self, start: float = -np.inf) -> Traffic:
        self._forget_unused_routes()
        rows = self._all()
        rows = rows[rows["time"] > start]
        return Traffic(rows[np.argsort(rows["time"], kind="stable")], tuple(self._names), tuple(self._routes))

    def load(self, path: Path) -> None:
        """Records can be made again, so a file that cannot be read is only worth a warning."""
        try:
            columns, about = arrays_from_bytes(path.read_bytes(), str(path))
            rows = np.zeros(len(columns["time"]), RECORD)
            for name in "stream", "route":  # older records have neither
                columns.setdefault(name, rows[name])
            for name in RECORD.names or ():
                rows[name] = columns[name]
            self._names = {name: number for number, name in enumerate(about["names"])}
            self._routes = {route: number for number, route in enumerate(about.get("routes", [""]))}
        except FileNotFoundError:
            return
        except (OSError, InputError, KeyError) as error:
            log.warning("starting without the records in %s: %s", path, error)
            return
        self._keep(rows)
        self._origin = self._clock() - rows["time"].max(initial=0.0)

    def _keep(self, rows: np.ndarray) -> None:
        if len(rows):
            self._batches.append(rows)
            self._count += len(rows)
        while (excess := self._count - MAX_REQUESTS) > 0:
            oldest = self._batches.popleft()
            if len(oldest) > excess:
                self._batches.appendleft(oldest[excess:])
            self._count -= min(len(oldest), excess)

    def _all(self) -> np.ndarray:
        if len(self._batches) > 1:
            self._batches = deque([np.concatenate(self._batches, dtype=RECORD)])
        return self._batches[0] if self._batches else np.zeros(0, RECORD)

    def _number(self, name: str) -> int:
        return self._names.setdefault(name, len(self._names))

    def _route_number(self, route: str) -> int:
        route = route[:LONGEST_ROUTE]
        if len(self._routes) < MAX_ROUTES:
            return self._routes.setdefault(route, len(self._routes))
        return self._routes.get(route, 0)

    def _forget_unused_routes(self) -> None:
        """Makes room for new routes. It reads every record, so it is done only when they are all read anyway."""
        rows, used = self._all(), np.zeros(len(self._routes), bool)
        used[0] = used[rows["route"]] = True
        if not used.all():
            rows["route"] = (np.cumsum(used) - 1)[rows["route"]]
            self._routes = {route: number for number, route in enumerate(compress(self._routes, used))}
