"""Keeps an overloaded service's queues short. Left to grow, they give every request just too little time."""

from collections import defaultdict

from kais.policies.interfaces import Dispatch
from kais.scheduling.view import HOLD, SHED, Request, View
from kais_dispatcher.arithmetic import Arithmetic

MEMORY = 32  # requests
START_ABOVE, STOP_BELOW = 0.8, 0.4  # the share of recent requests that would have queued for long
BUDGET = 0.6  # of its deadline, within which a request that has to queue must be expected back
OVERLOADED = -3  # in place of a target


class LoadShedder:
    """Tells which services are overloaded, and sheds those of their requests that would queue for long."""

    def __init__(self, steps: Arithmetic) -> None:
        self._steps = steps
        self.overloaded: set[str] = set()
        self._congestion: defaultdict[str, float] = defaultdict(float)

    def choose(self, dispatch: Dispatch, view: View, name: str, request: Request, now: float) -> int:
        """Give the policy's choice. In an overload, ask it for an earlier answer, and shed where it has none."""
        overloaded = name in self.overloaded
        budget = BUDGET * request.deadline
        target = dispatch.choose(view, request._replace(deadline=budget) if overloaded else request, now)
        if target == HOLD:
            return HOLD
        congested = overloaded if target == SHED else self._steps.is_congested(view, request, target, budget, now)
        self._congestion[name] = share = self._congestion[name] + (congested - self._congestion[name]) / MEMORY
        if share > START_ABOVE:
            self.overloaded.add(name)
        elif overloaded and share < STOP_BELOW:
            self.overloaded.discard(name)
        return OVERLOADED if overloaded and congested else target
