"""Computes confidence intervals."""

import math
from collections.abc import Iterable
from statistics import fmean, stdev
from typing import Any


def interval(values: Iterable[float]) -> tuple[float, float]:
    """The mean, and half the width of its 95% confidence interval by Student's t. That is NaN for a single value."""
    from scipy.special import stdtrit

    sample = [float(value) for value in values]
    if len(sample) < 2:
        return fmean(sample), math.nan
    return fmean(sample), float(stdtrit(len(sample) - 1, 0.975)) * stdev(sample) / math.sqrt(len(sample))


def estimate(samples: list[float]) -> dict[str, Any]:
    """As a results.json holds it."""
    mean, half_width = interval(samples)
    return {"mean": mean, "half_width": None if math.isnan(half_width) else half_width, "samples": samples}
