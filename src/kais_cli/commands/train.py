"""`kais train` trains a model in the simulator."""

import contextlib
import math
import signal
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from kais.errors import InputError, KaisError
from kais.policies.catalogue import resolve
from kais_cli.options import MeasuredRun, Seed, check_not_an_input

if TYPE_CHECKING:
    from kais.training.plan import TrainingPlan
    from kais.training.session import Session

DEFAULT_MINUTES = 5.0


def train(
    out: Annotated[Path, typer.Option("--out", metavar="MODEL", help="The model file to write.")],
    cluster: Annotated[Path | None, typer.Argument(metavar="CLUSTER", help="The cluster file.")] = None,
    traces: Annotated[
        list[Path] | None, typer.Argument(metavar="[TRACE]...", help="With none, workloads are generated.")
    ] = None,
    policy: Annotated[str, typer.Option(metavar="NAME", help="kais or paper.")] = "kais",
    minutes: Annotated[
        float | None, typer.Option(metavar="M", help=f"How long to train.  [default: {DEFAULT_MINUTES:g}]")
    ] = None,
    steps: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Stop after N steps, so that a seed gives the same model.")
    ] = None,
    seed: Seed = 0,
    model: Annotated[
        Path | None, typer.Option("--model", metavar="MODEL", help="Start from this, not the shipped or no weights.")
    ] = None,
    random_clusters: Annotated[
        bool, typer.Option("--random-clusters", help="In place of CLUSTER: train from zero, on random clusters.")
    ] = False,
    measured: MeasuredRun = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="A setting of paper's training.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, max=256, metavar="N", help="Processes.  [default: one for each core]")
    ] = None,
    resume: Annotated[
        bool | None,
        typer.Option("--resume/--no-resume", help="Go on from MODEL.checkpoint.  [default: if there is one]"),
    ] = None,
) -> None:
    """Train a model in the simulator, and compare it with the heuristic on requests that it never saw.

    Example: kais train cluster.yaml monday.csv --out mine.safetensors --minutes 10
    """
    if policy not in ("kais", "paper"):
        raise InputError(f"--policy {policy}: only kais and paper have a model to train")
    if random_clusters == (cluster is not None):
        raise InputError("give either a cluster file or --random-clusters")
    if random_clusters and (policy != "kais" or measured):
        raise InputError("--random-clusters is for --policy kais alone, and takes no --measured")
    if settings and policy != "paper":
        raise InputError("--set is for --policy paper. What kais trains for is in the cluster file: wan_price, weight")
    if minutes is not None and not 0 < minutes < math.inf:
        raise InputError(f"--minutes must be above zero, not {minutes:g}")
    _check_out(out, [cluster, model, *(traces or ())])

    from kais.parallel import cores
    from kais.runs.terminal import print_table
    from kais.storage import write_atomically
    from kais.training.final_evaluation import HEADER, evaluate_final, report
    from kais.training.learner import Budget
    from kais.training.session import Session, checkpoint_of

    plan = _plan(policy, cluster, traces or [], model, seed, measured, settings or [])
    budget = Budget(steps, None if steps and not minutes else 60 * (minutes or DEFAULT_MINUTES))
    print(f"Training {policy} on {plan.description}", file=sys.stderr)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.closing(plan.learner(workers or cores())) as learner:
        session = Session(plan, learner, budget, out)
        if resume or (resume is None and checkpoint_of(out).exists()):
            session.resume()
            print(f"Resuming after step {len(session.checkpoint.curve)}", file=sys.stderr)
        try:
            with _progress_bar() as show:
                session.run(show)
            evaluation = evaluate_final(session)
        except KeyboardInterrupt:
            if not session.checkpoint.validations:
                raise KaisError("interrupted before the first step") from None
            done = len(session.checkpoint.curve)
            raise KaisError(
                f"interrupted after {done} steps. The best model so far is in {out}. The same command resumes"
            ) from None
    write_atomically(page := out.with_name(f"{out.name}.html"), report(session, evaluation))
    checkpoint_of(out).unlink(missing_ok=True)
    print(f"On {sum(len(trace) for _, trace in plan.test):,} requests that it did not train on, simulated\n")
    print_table([HEADER, *evaluation.rows])
    print("", *evaluation.verdicts, f"The learning curve is in {page}", sep="\n")


def _check_out(out: Path, inputs: list[Path | None]) -> None:
    from kais.storage import check_folder

    if out.is_dir():
        raise InputError(f"{out}: is a folder, and --out names the model's file, such as {out / 'model.safetensors'}")
    check_not_an_input(out, *filter(None, inputs))
    check_folder(out.parent)


def _plan(
    policy: str,
    cluster_file: Path | None,
    trace_files: list[Path],
    model: Path | None,
    seed: int,
    measured: Path | None,
    settings: list[str],
) -> "TrainingPlan":
    from kais.cluster.file import load_cluster
    from kais.cluster.testbeds import testbed
    from kais.networks.file import model_for
    from kais.traces.file import load_trace
    from kais.training.paper.settings import PaperSettings
    from kais.training.plan import plan_training
    from kais_cli.history import measured_cluster

    if cluster_file is None:  # a `kais` model that fits one cluster fits all
        start = model_for(resolve(policy), testbed("demo"), model) if model else None
        return plan_training(policy, None, {}, start, seed)
    cluster = measured_cluster(load_cluster(cluster_file), measured)
    if not cluster.nodes:
        raise InputError(f"{cluster_file}: lists no nodes, and the simulator needs them")
    traces = {str(path): load_trace(path, cluster) for path in trace_files}
    start = model_for(resolve(policy), cluster, model) if model or policy == "kais" else None
    return plan_training(policy, cluster, traces, start, seed, PaperSettings.parse(settings) if settings else None)


@contextlib.contextmanager
def _progress_bar() -> Iterator[Callable[["Session"], None]]:
    """A bar on a terminal, and anywhere a line for each validation on the held-out requests."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

    console = Console(stderr=True, highlight=False, soft_wrap=True)
    columns = BarColumn(), TaskProgressColumn(), TimeRemainingColumn(), "{task.description}"
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("getting ready", total=1.0)

        def show(session: "Session") -> None:
            curve, result = session.checkpoint.curve, session.checkpoint.validations[-1]
            bar.update(task, completed=session.progress, description=f"step {len(curve)}, {curve[-1]:.3f} in time")
            if result.step == len(curve):
                figures = f"{result.throughput_rate:.3f} in time, objective {result.objective:.3f}"
                best = ", the best so far" if result == session.checkpoint.best_validation else ""
                console.print(f"{session.progress:4.0%}  step {result.step}: {figures}{best}")

        yield show
