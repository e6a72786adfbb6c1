"""Pools what all dispatchers predict for one service, for the status."""

import math
from collections import defaultdict
from collections.abc import Container, Iterable, Sequence
from statistics import fmean
from typing import Any

from kais.scheduling.routes import LONGEST_ROUTE
from kais.v1.state_pb2 import RouteEstimate, ServiceDemand

MOST_ROUTES = 32  # of one service
AVERAGED = ("run_time", "log_spread", "payload", "size_exponent", "stream_time")


def pooled_routes(demands: Iterable[ServiceDemand]) -> list[dict[str, Any]]:
    """The routes with the most samples, in that order. Each eAP's estimate counts for as much as its samples."""
    by_route: dict[str, list[RouteEstimate]] = defaultdict(list)
    for demand in demands:
        for estimate in filter(_is_usable, demand.routes):
            by_route[estimate.route[:LONGEST_ROUTE]].append(estimate)
    routes = [_pooled(route, estimates) for route, estimates in by_route.items()]
    return sorted(routes, key=lambda each: (-each["samples"], each["route"]))[:MOST_ROUTES]


def pooled_speeds(demands: Iterable[ServiceDemand], targets: Container[str]) -> dict[str, float]:
    """The service's own speed on each target, as the mean over the eAPs that have found one."""
    by_target: dict[str, list[float]] = defaultdict(list)
    for demand in demands:
        for target, speed in demand.speeds.items():
            if target in targets and 0 < speed < math.inf:
                by_target[target].append(speed)
    return {target: fmean(speeds) for target, speeds in sorted(by_target.items())}


def _is_usable(estimate: RouteEstimate) -> bool:
    """JSON has no spelling for NaN or infinity."""
    return estimate.samples > 0 and all(math.isfinite(getattr(estimate, field)) for field in ("samples", *AVERAGED))


def _pooled(route: str, estimates: Sequence[RouteEstimate]) -> dict[str, Any]:
    samples = [each.samples for each in estimates]
    means = {field: fmean([getattr(each, field) for each in estimates], samples) for field in AVERAGED}
    return {"route": route, "samples": sum(samples), **means}
