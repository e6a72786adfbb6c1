"""Times the simulator: compiled against uncompiled, a whole `kais simulate`, and a trace ten times as long."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from kais import generate, testbed
from kais.cluster.testbeds import testbed_text
from kais.policies.catalogue import resolve
from kais.simulation.simulate import Settings, simulate

SECONDS = 2500  # as long as a benchmark trace


def _requests_per_second(policy: str, seconds: float, compiled: bool) -> float:
    cluster = testbed("paper")
    trace = generate(cluster, "p4", 0.9, seconds)
    simulate(cluster, trace.clip(0, 30), resolve(policy), settings=Settings(compiled=compiled))
    began = time.process_time()
    simulate(cluster, trace, resolve(policy), settings=Settings(compiled=compiled))
    return len(trace) / (time.process_time() - began)


def _kais(*arguments: object) -> tuple[float, float]:
    """Its seconds, and its most resident megabytes."""
    began = time.monotonic()
    process = subprocess.Popen([sys.executable, "-m", "kais_cli", *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"kais {arguments[0]} failed")
    return time.monotonic() - began, usage.ru_maxrss / 1000


def _whole_command(folder: Path, seconds: float) -> tuple[float, float]:
    cluster, trace = folder / "paper.yaml", folder / "trace.csv"
    cluster.write_text(testbed_text("paper"))
    _kais("trace", "generate", "--cluster", cluster, "--pattern", "p4", "--seconds", seconds, "--out", trace)
    return _kais("simulate", cluster, trace, "--policy", "heuristic", "--out", folder / "run")


def main() -> None:
    fast, slow = _requests_per_second("heuristic", SECONDS, True), _requests_per_second("heuristic", 100, False)
    print(f"heuristic: {fast:,.0f} requests a second, {fast / slow:.0f} times the {slow:,.0f} uncompiled")
    print(f"kais: {_requests_per_second('kais', SECONDS, True):,.0f} requests a second")
    with tempfile.TemporaryDirectory() as folder:
        short, long = (_whole_command(Path(folder), seconds) for seconds in (SECONDS, 10 * SECONDS))
    print(f"kais simulate, {SECONDS} s of traffic: {short[0]:.1f} s and {short[1]:.0f} MB")
    print(f"ten times as long: {long[0] / short[0]:.1f} times the time, {long[1] / short[1]:.1f} times the memory")


if __name__ == "__main__":
    main()
