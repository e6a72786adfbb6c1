"""Defines the experiments on what is learned: learning curves, load balancing, changing patterns and encoders."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kais.experiments.design import CHANGING, RAW, Conditions, Size, Training, Trial, learns, trial_of
from kais.experiments.findings import (
    RATE,
    Charts,
    Claim,
    Experiment,
    Group,
    Results,
    Verdict,
    ahead,
    bars,
    rate_bars,
    stated,
    within,
)
from kais.runs.charts import Series, line_chart

GREEDY_GPG, CMMAC_NATIVE = "greedy+gpg+experience", "cmmac+hpa+experience"
ENCODERS = {"GPG": "gpg", "sequential": "sequential", "stacking": "stacking", "DeepWalk": "deepwalk", "GCN": "gcn"}
SETTLED = 0.9  # of the whole gain
UNTRAINED, TRAINED = "0% trained", "100% trained"


def _series(name: str, x: np.ndarray, samples: np.ndarray) -> Series:
    """From [seed, point]. Its band is as wide as the range of the seeds: their intervals would hide the lines."""
    return Series(name, x, samples.mean(axis=0), np.ptp(samples, axis=0) / 2)


def _curve_trials(size: Size) -> dict[str, dict[str, Trial]]:
    stages = [stage / size.stages for stage in range(size.stages + 1)]
    trials = {pattern.upper(): trial_of("paper", Conditions(patterns=(pattern,))) for pattern in CHANGING}
    return {name: {f"{s:.0%} trained": replace(trial, stage=s) for s in stages} for name, trial in trials.items()}


def _curve(group: Group) -> np.ndarray:
    return np.array([arm[RATE] for arm in group.values()]).T


def _settling(group: Group) -> np.ndarray:
    """For each seed, the first point at which it had most of its gain."""
    gains = _curve(group) - _curve(group)[:, :1]
    return (gains >= SETTLED * gains[:, -1:]).argmax(axis=1)


def _curve_claims(results: Results) -> Iterator[Claim]:
    gains = [ahead(results, name, "Training raises the rate", TRAINED, UNTRAINED) for name in results]
    yield from gains
    claim, raw = "P4 needs at least 1.2 times the training of the others", RAW.upper()
    if all(gain.verdict is Verdict.HELD for gain in gains) and len(results[raw]) > 2:
        ratio = _settling(results[raw]) / np.mean([_settling(results[n]) for n in results if n != raw], axis=0)
        yield Claim("all", claim, f"{stated(ratio, '.2f')} times", within(ratio, least=1.2))
    else:
        yield Claim("all", claim, "too few points or too little gain to tell when each settles", Verdict.OPEN)
    ends = sorted((group[TRAINED][RATE] for group in results.values()), key=np.mean)
    gap = 1 - ends[0] / ends[-1]
    yield Claim("all", "They end within 4.5% of one another", stated(gap, ".1%"), within(gap, -0.045, 0.045))


def _curve_charts(results: Results, size: Size) -> Charts:
    episodes = np.round(np.linspace(0, size.episodes, size.stages + 1))
    series = [_series(name, episodes, _curve(group)) for name, group in results.items()]
    return {"Held-out rate": line_chart(series, "episodes", "throughput rate", y_range=(None, None))}


def _balance_trials(size: Size) -> dict[str, dict[str, Trial]]:
    return {"paper": {f"ε = {e:g}": Trial("paper", training=Training(balance=e)) for e in (0.0, 1.0, 4.0)}}


def _balance_claims(results: Results) -> Iterator[Claim]:
    yield ahead(results, "paper", "ε = 1 is best", "ε = 1")
    yield ahead(results, "paper", "ε = 0 is better than ε = 4", "ε = 0", "ε = 4")


def _balance_charts(results: Results, size: Size) -> Charts:
    spread = bars(results["paper"], "busy_spread", "standard deviation of the nodes' CPU use")
    return rate_bars(results, size) | {"Imbalance": spread}


def _changing_trials(size: Size) -> dict[str, dict[str, Trial]]:
    def trial(policy: str) -> Trial:
        return Trial(policy, Conditions(patterns=CHANGING), Training(policy=policy) if learns(policy) else None)

    paper = {"paper": "paper", "Greedy-GPG": GREEDY_GPG, "cMMAC-Native": CMMAC_NATIVE, "Greedy-Native": "native"}
    kais = {"kais": "kais", "Greedy-kais": "greedy+kais+experience", "kais-Native": "kais+hpa+experience"}
    return {
        "paper": {name: trial(policy) for name, policy in paper.items()}
        | {"paper, learning": replace(trial("paper"), learning=True)},
        "kais": {name: trial(policy) for name, policy in (kais | {"Greedy-Native": "native"}).items()},
    }


def _changing_claims(results: Results) -> Iterator[Claim]:
    mixes = "Greedy-GPG", "cMMAC-Native", "Greedy-Native"
    yield ahead(results, "paper", "Both learned parts together are best", "paper", *mixes)
    yield ahead(results, "paper", "It adapts: learning during the run helps", "paper, learning", "paper")
    yield ahead(results, "kais", "Its own two parts together are best", "kais")


def _changing_charts(results: Results, size: Size) -> Charts:
    frames, label = 1 + np.arange(size.clip_frames * len(CHANGING)), f"frames: {size.clip_frames} each of P1 to P4"
    charts = {}
    for name, group in results.items():
        series = [Series(arm, frames, group[arm]["by_frame"].mean(axis=0)) for arm in group]
        charts[f"{name}, frame by frame"] = line_chart(series, label, "throughput rate", y_range=(None, 1))
    return charts | rate_bars(results, size)


def _encoder_trials(size: Size) -> dict[str, dict[str, Trial]]:
    def trials(conditions: Conditions) -> dict[str, Trial]:
        arms = {n: Trial(GREEDY_GPG, conditions, Training(conditions, GREEDY_GPG, e)) for n, e in ENCODERS.items()}
        return arms | {"no orchestration": Trial("greedy+static+experience", conditions)}

    return {"default cluster": trials(Conditions()), "large cluster": trials(Conditions(large=True))}


def _encoder_claims(results: Results) -> Iterator[Claim]:
    for name in results:
        yield ahead(results, name, "GPG beats stacking and DeepWalk", "GPG", "stacking", "DeepWalk")
    default, large = (g["GPG"][RATE] - (g["stacking"][RATE] + g["DeepWalk"][RATE]) / 2 for g in results.values())
    yield Claim("both", "Its lead on them grows with the cluster", stated(large - default), within(large - default, 0))
    yield ahead(results, "large cluster", "GPG beats the plain GCN", "GPG", "GCN")


CURVES = Experiment(
    "Learning curves",
    "Every pattern improves with training. The raw one, P4, takes 1.2 times the frames, and all end within 4.5%.",
    "One model is trained on each pattern, and tried on other requests of that pattern. Bands show the seeds' range.",
    _curve_trials,
    _curve_claims,
    _curve_charts,
)
BALANCE = Experiment(
    "Load balancing",
    "A weight ε of 1 on balance in the reward is best, and 4 is worst.",
    "One model is trained for each ε. The objective of kais has no such term.",
    _balance_trials,
    _balance_claims,
    _balance_charts,
)
PATTERNS = Experiment(
    "Changing patterns",
    "KaiS beats its mixes with Greedy and Native, and adapts when the pattern changes.",
    "Each mix is trained as a mix, on P4, and then meets P1 to P4 in turn. One arm goes on learning, and so explores.",
    _changing_trials,
    _changing_claims,
    _changing_charts,
)
ENCODING = Experiment(
    "Encoders",
    "GPG beats state stacking and DeepWalk, by more on the large cluster. It beats a plain GCN only there.",
    "Each encoder is trained on the same episodes, behind greedy dispatch, so that orchestration alone differs.",
    _encoder_trials,
    _encoder_claims,
)
