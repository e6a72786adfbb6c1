"""`kais compare` simulates several policies on the same requests."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from kais.errors import InputError
from kais.policies.catalogue import PRESETS, Policy, resolve
from kais_cli import options

if TYPE_CHECKING:
    from kais.cluster.model import Cluster
    from kais.networks.model import Model
    from kais.traces.trace import Trace

QUICK_POLICIES = ("kais", "heuristic", "queue", "native", "serverless")


def compare(
    cluster_file: options.ClusterFile,
    trace_files: Annotated[list[Path], typer.Argument(metavar="TRACE...", help="One trace file or more.")],
    out: options.OutFolder,
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A policy, DISPATCH+ORCHESTRATE+DEQUEUE, or all; repeat it, or use commas.  "
            f"[default: {','.join(QUICK_POLICIES)}]",
        ),
    ] = None,
    model: Annotated[
        list[Path] | None, typer.Option("--model", metavar="MODEL", help="A trained model; one for each kind.")
    ] = None,
    clips: Annotated[int, typer.Option(min=1, max=1000, help="Cut each trace into this many runs.")] = 1,
    seeds: Annotated[
        int | None, typer.Option(min=1, max=1000, help="Seeds for each run.  [default: 3 for one trace, else 1]")
    ] = None,
    seed: options.Seed = 0,
    workers: Annotated[int | None, typer.Option(min=1, help="Processes.  [default: one for each core]")] = None,
    measured: options.MeasuredRun = None,
) -> None:
    """Simulate several policies on the same requests, with confidence intervals.

    Example: kais compare cluster.yaml trace.csv --clips 5 --out runs/compared
    """
    from rich.console import Console
    from rich.progress import Progress

    from kais.cluster.file import load_cluster
    from kais.comparison import results as comparison
    from kais.comparison.report import comparison_report, comparison_table, what_intervals_mean
    from kais.parallel import cores
    from kais.runs.terminal import print_table
    from kais.storage import check_folder, write_folder
    from kais.traces.file import load_trace
    from kais_cli.history import measured_cluster

    check_folder(out)
    cluster = measured_cluster(load_cluster(cluster_file), measured)
    policies = _policies(policy or list(QUICK_POLICIES), model or [], cluster)
    named_apart = len({file.name for file in trace_files}) == len(trace_files)
    traces: dict[str, Trace] = {}
    for file in trace_files:
        traces |= comparison.cut(file.name if named_apart else str(file), load_trace(file, cluster), clips)
    all_seeds = range(seed, seed + (seeds or (3 if len(traces) == 1 else 1)))

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task("Simulating", total=len(policies) * len(traces) * len(all_seeds))
        results = comparison.compare(
            cluster, traces, policies, all_seeds, workers or cores(), lambda: progress.advance(task)
        )
    write_folder(out, {"report.html": comparison_report(results), "results.json": json.dumps(results, indent=2) + "\n"})
    print_table(comparison_table(results))
    print(f"\n{what_intervals_mean(results)}\nReport: {out / 'report.html'}")


def _policies(words: list[str], models: list[Path], cluster: "Cluster") -> list[tuple[Policy, "Model | None"]]:
    from kais.networks.file import load_model, model_for

    paths: dict[str | None, Path] = {}
    for path in models:
        if (earlier := paths.setdefault(load_model(path).policy, path)) != path:
            raise InputError(f"{path}: is a model for the same policy as {earlier}; give one of them")
    names = [name.strip() for word in words for name in word.split(",")]
    runnable = [name for name in PRESETS if name != "paper" or "paper" in paths]
    policies = dict.fromkeys(resolve(each) for name in names for each in (runnable if name == "all" else [name]))
    for kind, path in paths.items():
        if all(policy.learned != kind for policy in policies):
            raise InputError(f"{path}: is a model for {kind}, which is not being compared; add --policy {kind}")
    return [(policy, model_for(policy, cluster, paths.get(policy.learned))) for policy in policies]
