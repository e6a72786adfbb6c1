"""Runs trials, and the trainings that they need, on every core. Each finished job is kept, so that a run resumes."""

import hashlib
import itertools
import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path

from kais.errors import InputError
from kais.experiments import jobs
from kais.experiments.design import Size, Training, Trial
from kais.experiments.workloads import Workloads
from kais.networks.file import SHIPPED, arrays_from_bytes, arrays_to_bytes
from kais.networks.model import Model
from kais.parallel import run_all
from kais.policies.catalogue import resolve
from kais.storage import write_atomically
from kais.traces.recordings import Recording
from kais.training.paper.settings import PaperSettings

Progress = Callable[[str, int, int], None]  # the phase, its jobs that are done, and all of its jobs


class Runner:
    """Runs the jobs whose results are not in its folder yet."""

    def __init__(self, size: Size, recordings: Sequence[Recording], folder: Path) -> None:
        self._workloads, self._folder = Workloads(size, recordings), folder
        rows = [(recording.requests, recording.batch_deadlines) for recording in recordings]
        # A job does not depend on how many seeds there are, so a run with more of them adds to one with fewer.
        self._inputs = _digest(version("kais"), replace(size, seeds=0), PaperSettings(), rows)
        self._shipped = _digest(SHIPPED.read_bytes())

    def run(self, trials: Iterable[Trial], workers: int, progress: Progress) -> dict[Trial, jobs.Measures]:
        distinct = list(dict.fromkeys(trials))
        left = [trial for trial in distinct if self._measures(trial) is None]
        stages: dict[Training, set[float]] = {}
        for trial in left:
            if trial.training and self._model(trial) is None:
                stages.setdefault(trial.training, set()).add(trial.stage)
        trainings = [partial(self._train, *each) for each in stages.items()]
        _run_phase("Training", trainings, len({trial.training for trial in distinct} - {None}), workers, progress)
        _run_phase("Trials", [partial(self._try, trial) for trial in left], len(distinct), workers, progress)
        return {trial: json.loads(self._measures_file(trial).read_bytes()) for trial in distinct}

    def _train(self, training: Training, stages: set[float]) -> None:
        for stage, model in jobs.train(training, stages, self._workloads).items():
            write_atomically(self._model_file(training, stage), arrays_to_bytes(model.params, {}))

    def _try(self, trial: Trial) -> None:
        write_atomically(
            self._measures_file(trial), json.dumps(jobs.measure(trial, self._model(trial), self._workloads))
        )

    def _model(self, trial: Trial) -> Model | None:
        """None also for a file that is missing or damaged, which is then made again."""
        if trial.training is None:
            return None
        file = self._model_file(trial.training, trial.stage)
        try:
            return Model("paper", arrays_from_bytes(file.read_bytes(), str(file))[0])
        except (FileNotFoundError, InputError):
            return None

    def _measures(self, trial: Trial) -> jobs.Measures | None:
        try:
            return json.loads(self._measures_file(trial).read_bytes())
        except (FileNotFoundError, ValueError):
            return None

    def _model_file(self, training: Training, stage: float) -> Path:
        return self._folder / f"{_digest(self._inputs, training, stage)}.safetensors"

    def _measures_file(self, trial: Trial) -> Path:
        weights = self._shipped if resolve(trial.policy).learned == "kais" else None
        return self._folder / f"{_digest(self._inputs, trial, weights)}.json"


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def _run_phase(name: str, work: Sequence[Callable[[], None]], total: int, workers: int, progress: Progress) -> None:
    done = itertools.count(total - len(work))
    progress(name, next(done), total)
    run_all(work, workers, lambda: progress(name, next(done), total))
