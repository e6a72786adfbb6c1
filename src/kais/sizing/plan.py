"""Makes a plan: the size that reaches the target, its bottleneck and its curve, or the reason why none does."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from kais.cluster.eligibility import cloud_shares, where_it_cannot_run
from kais.cluster.quantities import about_duration
from kais.runs.summary import could_finish
from kais.sizing.search import AXES, Search
from kais.sizing.sizes import Size, resized
from kais.sizing.trials import Trial, Trials
from kais.traces.load import run_times

CURVE_POINTS = 5
NAMES = {"nodes": "the edge nodes", "wan": "the WAN", "cloud": "the cloud"}


@dataclass(frozen=True)
class Plan:
    """Holds the answer of `kais plan`."""

    target: float
    policy: str
    present: Trial
    best: Trial  # the plan; where none reaches the target, the best that was tried
    smaller: Trial | None  # the best of the sizes that are a step down from it
    bottleneck: str | None  # one of AXES, or else `deadlines`, `placement`, `max_replicas`, `start` or `policy`
    reason: str
    ceiling: float
    curve: list[Trial]
    simulations: int

    @property
    def reached(self) -> bool:
        return self.best.rate >= self.target


def make_plan(trials: Trials, axes: Collection[str] = AXES) -> Plan:
    search, present = Search(trials, axes), trials.result(Size())
    possible = could_finish(resized(trials.cluster, search.most), trials.trace)
    assert possible is not None  # it has been simulated, so every run time is known
    bottleneck: str | None
    best, smaller, curve = present, None, [present]
    if possible.mean() < trials.target and present.rate < trials.target:
        bottleneck, reason = _impossible(trials, possible)
    else:
        size, steps = search.run()
        best = trials.result(size)
        if best.rate >= trials.target:
            tried = [trials.whole[step] for step in steps if step in trials.whole] or map(trials.result, steps[:1])
            smaller = max(tried, key=lambda each: each.rate, default=None)
            bottleneck, reason = _bottleneck(trials, size)
            curve = _curve(trials, search, size, smaller)
        else:
            curve = sorted(trials.whole.values(), key=lambda each: each.size.changes)
            best = max(curve, key=lambda each: each.rate)
            bottleneck, reason = _stalled(trials, best, possible, axes)
    ceiling = float(possible.mean())
    return Plan(
        trials.target, trials.policy.name, present, best, smaller, bottleneck, reason, ceiling, curve, len(trials)
    )


def _bottleneck(trials: Trials, size: Size) -> tuple[str | None, str]:
    """It is the part whose growth the plan could least do without."""
    without = {"nodes": size._replace(added=()), "wan": size._replace(wan=0), "cloud": size._replace(cloud=0)}
    rates = {axis: trials.result(less).rate for axis, less in without.items() if less != size}
    if not rates:
        return None, "There is no bottleneck, as the cluster reaches the target already."
    axis, present = min(rates, key=rates.__getitem__), trials.result(Size())
    used = {"nodes": "their CPU", "wan": "its bandwidth", "cloud": "its CPU"}[axis]
    reason = f"The bottleneck is {NAMES[axis]}, with {present.use[axis]:.0%} of {used} in use on average."
    return axis, f"{reason} {_worst(present)}"


def _impossible(trials: Trials, possible: np.ndarray) -> tuple[str, str]:
    cluster, trace = trials.cluster, trials.trace
    index = int(np.bincount(trace.service[~possible]).argmax())
    service, own = cluster.services[index], ~possible & (trace.service == index)
    share = f"{1 - possible.mean():.1%} of the requests could not be in time even in an empty cluster"
    if nowhere := where_it_cannot_run(cluster, service, cloud_shares(cluster)[index] > 0):
        return "placement", f"{share}. Most are for {service.name}, and {nowhere}."
    times = (np.median(each) for each in (run_times(cluster)[index] * trace.work[own], trace.deadline[own]))
    typical = "typically run for {} at speed 1, with a deadline of {}".format(*map(about_duration, times))
    return (
        "deadlines",
        f"{share}. Most are for {service.name}, and {typical}. That takes faster nodes or longer deadlines.",
    )


def _stalled(trials: Trials, best: Trial, possible: np.ndarray, axes: Collection[str]) -> tuple[str, str]:
    missed, impossible = int(best.misses.sum()), int(np.sum(~possible))
    worst = best.misses.sum(axis=1).argmax()
    service = best.cluster.services[worst]
    lead, busiest = (
        f"Growing it stops helping at {best.rate:.3f}. {_worst(best)}",
        max(best.use, key=best.use.__getitem__),
    )
    if (
        service.max_replicas is not None
        and service.runs_on != "cloud"
        and best.most_replicas[worst] >= service.max_replicas
    ):
        return "max_replicas", f"{lead} Its `max_replicas` of {service.max_replicas} keeps it from using more nodes."
    if best.use[busiest] > 0.7:
        why = "are more than was tried" if busiest in axes else "are not allowed"
        return busiest, f"{lead} The bottleneck is still {NAMES[busiest]}, and the changes that would help {why}."
    if 2 * best.early_misses > missed - impossible and trials.trace.seconds > 4 * best.cluster.timing.frame:
        fix = "Give the nodes starting `replicas`, or the service `min_replicas`."
        return "start", f"{lead} Most misses come at the start, before replicas are ready. {fix}"
    if 2 * impossible > missed:
        return _impossible(trials, possible)
    fix = "`min_replicas` keeps replicas ready for bursts, and a lower `wan_price` sends more to the cloud."
    return "policy", f"{lead} There is room to spare, which the policy does not use in time. {fix}"


def _worst(trial: Trial) -> str:
    misses = trial.misses.sum(axis=1)
    return (
        f"{trial.cluster.services[misses.argmax()].name} has {misses.max() / max(misses.sum(), 1):.0%} of the misses."
    )


def _curve(trials: Trials, search: Search, size: Size, smaller: Trial | None) -> list[Trial]:
    """The way from the present size to the plan's, and a step beyond it. The WAN and the cloud grow first."""
    if size.nodes or not size.changes:
        beyond = size.nodes + (1 if size.nodes > 0 else -1) * max(abs(size.nodes) // 3, 1)
        counts = np.linspace(0, beyond, CURVE_POINTS).round().astype(int).tolist()
        way = [search.with_nodes(size, nodes) for nodes in counts if nodes not in (size.nodes, size.nodes - 1)]
    else:
        way = [Size(wan=min(step, size.wan), cloud=min(step, size.cloud)) for step in range(max(size.wan, size.cloud))]
    sizes = dict.fromkeys([Size(), *way, *([smaller.size] if smaller else []), size])
    return sorted(map(trials.result, sizes), key=lambda each: (each.size.wan + each.size.cloud, each.size.nodes))
