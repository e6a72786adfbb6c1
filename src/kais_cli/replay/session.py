"""Runs a replay from start to finish, on a cluster of its own or on one that runs."""

import logging
import shutil
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path

from kais.cluster.model import Cluster
from kais.errors import KaisError
from kais.runs.run import Run
from kais.traces.trace import Trace
from kais_cli.deploy.endpoints import read_endpoints
from kais_cli.progress import ProgressLine
from kais_cli.replay.load_generator import Replay, Sample
from kais_cli.running import run_until_signal
from kais_cli.testbed.supervisor import Settings, Testbed

log = logging.getLogger(__name__)


def replay_live(
    cluster: Cluster,
    trace: Trace,
    where: Path | Settings,
    samples: Mapping[str, Sample] | None = None,
    on_start: Callable[[Testbed], object] = lambda testbed: None,
) -> Run:
    """`where` is a running cluster's state folder, or the settings of one to start and stop."""
    progress = ProgressLine()
    replay = Replay(cluster, trace, samples or {}, progress)

    async def on_its_own(settings: Settings) -> Run:
        state = Path(tempfile.mkdtemp(prefix="kais-"))
        try:
            async with Testbed(cluster, state, settings, progress) as testbed:
                on_start(testbed)
                run = await replay.run(testbed.endpoints)
                progress("Stopping")
                return run
        finally:
            shutil.rmtree(state, ignore_errors=True)

    try:
        run = run_until_signal(replay.run(read_endpoints(where)) if isinstance(where, Path) else on_its_own(where))
    finally:
        progress.clear()
    if run is None:
        raise KaisError("interrupted, and nothing was written")
    if (lag := float(run.details["longest_send_lag"])) > cluster.timing.slot:
        log.warning("this machine fell behind, and sent requests up to %.2f s late. The rate may be too low", lag)
    return run
