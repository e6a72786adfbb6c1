"""Runs a benchmark's other programs, and reads what processes use."""

import subprocess
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress

import psutil


@contextmanager
def running(*command: object) -> Iterator[psutil.Process]:
    process = psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL)
    try:
        yield process
    finally:
        for each in [*process.children(recursive=True), process]:
            with suppress(psutil.NoSuchProcess):
                each.kill()
        process.wait()


def cpu_seconds(processes: Iterable[psutil.Process]) -> float:
    return sum(sum(each.cpu_times()[:2]) for each in processes if each.is_running())


@contextmanager
def peak_growth(processes: Sequence[psutil.Process]) -> Iterator[list[int]]:
    """Give the most bytes by which each one's resident memory has grown within the block, read every 10 ms."""
    before, growth, over = [each.memory_info().rss for each in processes], [0] * len(processes), threading.Event()

    def watch() -> None:
        while not over.wait(0.01):
            for index, each in enumerate(processes):
                growth[index] = max(growth[index], each.memory_info().rss - before[index])

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield growth
    finally:
        over.set()
        watcher.join()
