"""Lists the nine experiments, and writes what a run of them leaves: results.json, report.html and the charts."""

import dataclasses
import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kais.cluster.quantities import about_bytes, about_duration
from kais.experiments import learning, scheduling
from kais.experiments.design import Size, Trial, with_seed
from kais.experiments.findings import Arm, Group, Results, Verdict, stated
from kais.runs.page import figure, page, paragraph, section, table, tiles
from kais.runs.statistics import estimate

VERSION = 1

EXPERIMENTS = {
    "learning": learning.CURVES,
    "delay": scheduling.DELAY,
    "where": scheduling.WHERE,
    "time-scales": scheduling.TIME_SCALES,
    "balance": learning.BALANCE,
    "dequeue": scheduling.DEQUEUEING,
    "patterns": learning.PATTERNS,
    "encoders": learning.ENCODING,
    "baselines": scheduling.BASELINES,
}
CLAIMS_HEADER = ("For", "The paper's claim", "Here", "Verdict")
COLUMNS = {
    "throughput_rate": ("Throughput rate", lambda samples: stated(samples, ".3f")),
    "wan_bytes": ("WAN", lambda samples: about_bytes(samples.mean())),
    "wan_and_lan_bytes": ("WAN and LAN", lambda samples: about_bytes(samples.mean())),
    "dispatch_seconds": ("Dispatch", lambda samples: about_duration(samples.mean())),
    "orchestration_seconds": ("Orchestration", lambda samples: about_duration(samples.mean())),
}
READING = (
    "Everything is simulated. Each ± is a 95% interval over the seeds, and a difference is taken seed by seed, on the "
    "same requests. A claim held if its whole interval agrees with it, did not hold if none of it does, and is "
    "otherwise not shown. No allowance is made for the number of claims."
)


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """Plans the trials of the chosen experiments, and reports their results."""

    names: Sequence[str]
    size: Size
    seeds: Sequence[int]
    recordings: Sequence[str]

    def trials(self) -> list[Trial]:
        groups = [group for name in self.names for group in EXPERIMENTS[name].trials(self.size).values()]
        return [with_seed(trial, seed) for group in groups for trial in group.values() for seed in self.seeds]

    def results(self, measured: Mapping[Trial, dict[str, Any]]) -> dict[str, Results]:
        def arm(trial: Trial) -> Arm:
            seeds = [measured[with_seed(trial, seed)] for seed in self.seeds]
            return {measure: np.array([each[measure] for each in seeds]) for measure in seeds[0]}

        return {
            name: {
                group: {label: arm(trial) for label, trial in trials.items()}
                for group, trials in EXPERIMENTS[name].trials(self.size).items()
            }
            for name in self.names
        }

    def files(self, results: dict[str, Results]) -> dict[str, str]:
        files: dict[str, str] = {}
        sections = []
        for name, own in results.items():
            experiment = EXPERIMENTS[name]
            charts = experiment.charts(own, self.size)
            files |= {f"{name}-{re.sub(r'[^a-z0-9]+', '-', title.lower())}.svg": svg for title, svg in charts.items()}
            parts = [table(CLAIMS_HEADER, experiment.claims(own)), *(figure(*chart) for chart in charts.items())]
            note = f"The authors found: {experiment.authors} Our method: {experiment.method}"
            sections.append(section(experiment.title, *parts, _measures_table(own), note=note))
        verdicts = Counter(claim.verdict for name in results for claim in EXPERIMENTS[name].claims(results[name]))
        counts = tiles(*((verdict.capitalize(), str(verdicts[verdict]), "claims") for verdict in Verdict))
        report = page("The paper's experiments", self.description(), counts, paragraph(READING), *sections)
        return files | {"report.html": report, "results.json": json.dumps(self._record(results), indent=1) + "\n"}

    def description(self) -> str:
        size, source = self.size, " and ".join(self.recordings) or "generated workloads"
        caveat = "" if size.name == "full" else " That is too little to judge what paper can learn."
        return (
            f"The {size.name} size, on the {size.cluster} testbed with {source}: {len(self.seeds)} seeds, clips of "
            f"{size.clip_frames} frames, and {size.episodes} episodes of training ({size.encoder_episodes} for GPG "
            f"alone).{caveat}"
        )

    def _record(self, results: dict[str, Results]) -> dict[str, Any]:
        experiments = {
            name: {
                "title": EXPERIMENTS[name].title,
                "authors": EXPERIMENTS[name].authors,
                "method": EXPERIMENTS[name].method,
                "claims": [claim._asdict() for claim in EXPERIMENTS[name].claims(own)],
                "groups": {group: _estimates(arms) for group, arms in own.items()},
            }
            for name, own in results.items()
        }
        about = {"size": dataclasses.asdict(self.size), "seeds": list(self.seeds), "recordings": list(self.recordings)}
        return {"version": VERSION, **about, "experiments": experiments}


def _estimates(arms: Group) -> dict[str, Any]:
    return {label: {name: _estimate(samples) for name, samples in arm.items()} for label, arm in arms.items()}


def _estimate(samples: np.ndarray) -> dict[str, Any]:
    """A curve keeps only its mean."""
    return {"mean": samples.mean(axis=0).tolist()} if samples.ndim > 1 else estimate(samples.tolist())


def _measures_table(results: Results) -> str:
    arms = [(group, label, arm) for group, own in results.items() for label, arm in own.items()]
    columns = {measure: column for measure, column in COLUMNS.items() if measure in arms[0][2]}
    rows = [
        (group, label, *(show(arm[measure]) for measure, (_, show) in columns.items())) for group, label, arm in arms
    ]
    return table(("Group", "Arm", *(title for title, _ in columns.values())), rows)
