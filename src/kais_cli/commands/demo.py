"""`kais demo` runs a small live cluster under a generated workload."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from kais_cli import options

LOAD = 0.8


def demo(
    out: options.OutFolder = Path("kais-demo"),
    policy: options.PolicyName = "kais",
    seconds: Annotated[float, typer.Option(min=1, max=3600, help="How long the traffic lasts.")] = 30,
    seed: options.Seed = 0,
    cloud: Annotated[bool, typer.Option(help="With --no-cloud, the edge serves alone.")] = True,
    beside: Annotated[str | None, typer.Option(metavar="NAME", help="Then send the same under this policy.")] = None,
) -> None:
    """Start a small live cluster, send it a generated workload, show the result, and stop.

    Example: kais demo --out kais-demo
    """
    from kais import logs
    from kais.cluster.model import NO_CLOUD
    from kais.cluster.quantities import about_bytes
    from kais.cluster.testbeds import testbed
    from kais.policies.catalogue import resolve
    from kais.runs.folder import write_run
    from kais.runs.terminal import print_summary, print_table
    from kais.storage import check_folder
    from kais.traces.generate import generate
    from kais_cli.replay.session import replay_live
    from kais_cli.testbed.supervisor import Settings, Testbed

    logs.configure("warning")
    check_folder(out)
    first, second = resolve(policy), beside and resolve(beside)
    cluster = testbed("demo") if cloud else replace(testbed("demo"), cloud=NO_CLOUD)
    trace = generate(cluster, "steady", LOAD, seconds, seed)

    def announce(running: Testbed) -> None:
        size = f"{len(cluster.eaps)} eAPs, {len(cluster.nodes)} nodes and {'a' if cloud else 'no'} cloud"
        print(f"{size} are up. Watch them at {running.endpoints['dashboard']}", file=sys.stderr)

    print_summary(write_run(run := replay_live(cluster, trace, Settings(first), on_start=announce), out))
    if second:
        print(f"\nNow the same requests under {second.name}", file=sys.stderr)
        runs = run, replay_live(cluster, trace, Settings(second), on_start=announce)
        rows = ([each.policy, f"{each.throughput_rate:.1%}", about_bytes(each.wan_bytes)] for each in runs)
        print()
        print_table([["Policy", "Answered in time", "WAN"], *rows])
    print(f"\nReport: {out / 'report.html'}\nNext: `kais init` writes a cluster file, and `kais up` runs it.")
