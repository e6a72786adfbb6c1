"""Runs independent jobs on several cores."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from kais.errors import KaisError

Result = TypeVar("Result")

# For the environment of processes that each have one core, where the libraries' own threads would only spin.
# PJRT_NPROC sizes JAX's pool, on which the order of its sums, and so a trained model's bytes, depend.
ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "PJRT_NPROC": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
}

_jobs: list[Callable[[], Any]] = []  # in a worker


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def worker_pool(workers: int, jobs: Sequence[Callable[[], Any]] = ()) -> ProcessPoolExecutor:
    """Its workers leave Ctrl-C to their parent, and end with it however it ends."""
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _begin, (jobs,))


def run_all(jobs: Sequence[Callable[[], Result]], workers: int, on_done: Callable[[], None]) -> list[Result]:
    """Their results, in order. Each worker is sent all the jobs at once, so what they share is copied only once."""
    if min(workers, len(jobs)) <= 1:
        results = []
        for job in jobs:
            results.append(job())
            on_done()
        return results
    others = set(multiprocessing.active_children())
    with worker_pool(min(workers, len(jobs)), jobs) as pool:
        try:
            futures = [pool.submit(_run, index) for index in range(len(jobs))]
            for future in as_completed(futures):
                future.result()
                on_done()
        except BrokenProcessPool:
            raise KaisError("a worker's process was killed, perhaps for want of memory; try --workers 1") from None
        except BaseException:  # or the pool would first finish jobs that may take minutes
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            raise
    return [future.result() for future in futures]


def _begin(jobs: Sequence[Callable[[], Any]]) -> None:
    _jobs[:] = jobs
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _run(index: int) -> Any:
    return _jobs[index]()
