"""Turns measurements into verdicts on the paper's claims."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from kais.experiments.design import Size, Trial
from kais.runs.charts import Bar, bar_chart
from kais.runs.statistics import interval

RATE, COST = "throughput_rate", "wan_and_lan_bytes"

Arm = dict[str, np.ndarray]  # a measure → its value for each seed
Group = dict[str, Arm]  # arms that are compared with one another, on the same requests
Results = dict[str, Group]
Charts = dict[str, str]  # a title → SVG


class Verdict(StrEnum):
    """Says whether a claim held."""

    HELD = "held"
    FAILED = "did not hold"
    OPEN = "not shown"  # the interval allows either answer


class Claim(NamedTuple):
    """Sets one of the paper's claims beside our figure."""

    group: str
    claim: str
    ours: str
    verdict: Verdict


def rate_bars(results: Results, size: Size) -> Charts:
    return {name: bars(group, RATE, "throughput rate") for name, group in results.items()}


@dataclass(frozen=True)
class Experiment:
    """Defines an experiment: its trials, and the claims and charts that come of them."""

    title: str
    authors: str  # what they found
    method: str
    trials: Callable[[Size], dict[str, dict[str, Trial]]]  # by group and arm, without seeds
    claims: Callable[[Results], Iterable[Claim]]
    charts: Callable[[Results, Size], Charts] = rate_bars


def bars(group: Group, measure: str, label: str, unit: float = 1.0) -> str:
    return bar_chart([Bar(name, *interval(arm[measure] / unit)) for name, arm in group.items()], label)


def within(samples: np.ndarray, least: float = -np.inf, most: float = np.inf) -> Verdict:
    """It held if the whole interval is between the two, and failed if none of it is. The ends are left out."""
    mean, half_width = interval(samples)
    if least < mean - half_width and mean + half_width < most:
        return Verdict.HELD
    return Verdict.FAILED if mean + half_width <= least or mean - half_width >= most else Verdict.OPEN


def every(verdicts: Iterable[Verdict]) -> Verdict:
    return min(verdicts, key=(Verdict.FAILED, Verdict.OPEN, Verdict.HELD).index)


def stated(samples: np.ndarray, form: str = "+.3f") -> str:
    mean, half_width = interval(samples)
    return f"{mean:{form}} ± {half_width:{form.lstrip('+')}}"


def ahead(results: Results, group: str, claim: str, arm: str, *others: str) -> Claim:
    """That `arm` has a higher rate than each of `others`, seed by seed. With none named, than all in its group."""
    arms = results[group]
    leads = {other: arms[arm][RATE] - arms[other][RATE] for other in others or arms if other != arm}
    closest = min(leads, key=lambda other: leads[other].mean())
    verdict = every(within(lead, least=0) for lead in leads.values())
    return Claim(group, claim, f"{arms[arm][RATE].mean():.3f}, which is {stated(leads[closest])} on {closest}", verdict)
