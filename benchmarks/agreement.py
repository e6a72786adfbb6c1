"""Runs the same traces simulated and live, whose shares answered in time must agree within 0.03.

python -m benchmarks.agreement                        # the demo's cluster, and two generated traces
python -m benchmarks.agreement CLUSTER TRACE...
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

from kais.cluster.testbeds import testbed, testbed_text
from kais.traces.file import save_trace
from kais.traces.generate import generate
from tests.live import kais

TOLERANCE = 0.03


def summary_of(*command: object, out: Path) -> dict:
    """Run `kais simulate` or `kais replay`."""
    done = kais(*command, "--out", out, timeout=None)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads((out / "summary.json").read_text())


def compare(title: str, simulated: dict, live: dict) -> bool:
    gap = live["throughput_rate"] - simulated["throughput_rate"]
    print(f"{title}: live is {gap:+.3f} from simulated")
    for name, run in ("simulated", simulated), ("live", live):
        print(
            f"  {name:9}  rate {run['throughput_rate']:.3f}, WAN {run['wan_bytes'] / 1e6:.1f} MB, "
            f"{run['replicas']['added']} replicas added and {run['replicas']['removed']} removed, "
            f"{run['outcomes']['failed']} of {run['requests']} requests failed",
            flush=True,
        )
    return abs(gap) <= TOLERANCE and not live["outcomes"]["failed"]


def _generated(folder: Path) -> list[Path]:
    cluster, files = testbed("demo"), [folder / name for name in ("demo.yaml", "steady.csv", "p4.csv")]
    files[0].write_text(testbed_text("demo"))
    for trace in files[1:]:
        save_trace(generate(cluster, trace.stem, load=0.9, seconds=60), cluster, trace)
    return files


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("files", nargs="*", type=Path, metavar="FILE", help="a cluster file, and then its traces")
    parser.add_argument("--policy", action="append", help="repeatable; by default heuristic and native")
    parser.add_argument("--out", type=Path, help="keep the runs' folders here")
    given, agreed = parser.parse_args(), []
    if len(given.files) == 1:
        parser.error("a cluster file needs at least one trace")
    with tempfile.TemporaryDirectory() as scratch:
        cluster, *traces = given.files or _generated(Path(scratch))
        for trace in traces:
            for policy in given.policy or ("heuristic", "native"):
                out = (given.out or Path(scratch)) / f"{trace.stem}-{policy}"
                runs = (summary_of(c, cluster, trace, "--policy", policy, out=out / c) for c in ("simulate", "replay"))
                agreed.append(compare(f"{policy} on {trace.name}", *runs))
    if not all(agreed):
        sys.exit(f"a live run had failures, or is over {TOLERANCE} from its simulation")


if __name__ == "__main__":
    main()
