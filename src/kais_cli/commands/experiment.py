"""`kais experiment` repeats the paper's experiments."""

import contextlib
import dataclasses
import os
import signal
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated

import typer

from kais.errors import InputError, KaisError
from kais.parallel import ONE_THREAD, cores
from kais_cli import options

NAMES = "learning, delay, where, time-scales, balance, dequeue, patterns, encoders, baselines"


def experiment(
    name: Annotated[str, typer.Argument(metavar="NAME", help=f"all, or one of: {NAMES}.")],
    out: options.OutFolder,
    recordings: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[RECORDING]...", help="Traces or recordings to replay. With none, all is generated."),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="A first look, with hardly any training.")] = False,
    episodes: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Of each training, in place of the usual budget.")
    ] = None,
    seeds: Annotated[
        int | None, typer.Option(min=2, max=100, metavar="N", help="Repeats of each.  [default: 5; quick: 3]")
    ] = None,
    tiny: Annotated[bool, typer.Option("--tiny", hidden=True)] = False,
    seed: options.Seed = 0,
    workers: Annotated[
        int | None, typer.Option(min=1, max=256, metavar="N", help="Processes.  [default: one for each core]")
    ] = None,
) -> None:
    """Repeat the paper's experiments in the simulator. After an interruption, the same command resumes.

    Example: kais experiment all --quick --out runs/experiments
    """
    os.environ.update(ONE_THREAD | dict(os.environ))

    from kais.experiments.design import FULL, QUICK, TINY
    from kais.experiments.report import EXPERIMENTS, Evaluation
    from kais.storage import check_folder, write_folder
    from kais.text import hint, quoted
    from kais.traces.recordings import read_recording

    if name != "all" and name not in EXPERIMENTS:
        raise InputError(f"there is no experiment {quoted(name)}; {hint(name, ['all', *EXPERIMENTS])}")
    check_folder(out / "jobs")
    size, files = TINY if tiny else QUICK if quick else FULL, recordings or []
    size = dataclasses.replace(size, episodes=episodes or size.episodes, seeds=seeds or size.seeds)
    recorded = [read_recording(file) for file in files]
    names = list(EXPERIMENTS) if name == "all" else [name]
    evaluation = Evaluation(names, size, range(seed, seed + size.seeds), [file.name for file in files])

    from kais.experiments.runner import Runner

    runner = Runner(size, recorded, out / "jobs")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with _progress_bars() as show:
            results = evaluation.results(runner.run(evaluation.trials(), workers or cores(), show))
    except KeyboardInterrupt:
        raise KaisError(f"interrupted. What was finished is in {out / 'jobs'}, and the same command resumes") from None
    write_folder(out, evaluation.files(results))
    print(evaluation.description())
    for each, own in results.items():
        print(f"\n{EXPERIMENTS[each].title}")
        for claim in EXPERIMENTS[each].claims(own):
            print(f"  {claim.verdict:<12}  {claim.claim} ({claim.group}): {claim.ours}")
    print(f"\nReport: {out / 'report.html'}")


@contextlib.contextmanager
def _progress_bars() -> Iterator[Callable[[str, int, int], None]]:
    """Bars on a terminal, and elsewhere a line for each tenth."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress, TaskID

    console = Console(stderr=True, highlight=False)
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bars:
        tasks: dict[str, TaskID] = {}

        def show(phase: str, done: int, total: int) -> None:
            if not console.is_terminal and (phase not in tasks or 10 * done // total > 10 * (done - 1) // total):
                console.print(f"{phase}: {done} of {total}")
            if phase not in tasks:
                tasks[phase] = bars.add_task(phase, total=total)
            bars.update(tasks[phase], completed=done)

        yield show
