"""Measures the CPU, memory and storage that this machine has and uses: its cgroup's, wherever that sets a limit."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from kais.v1.monitor_pb2 import Resources

UNREADABLE = (OSError, ValueError, KeyError)


class Machine:
    """Reads this machine's resources from its cgroup, or else from the kernel's totals."""

    def __init__(self, storage: Path, root: Path = Path("/")) -> None:
        """`storage` is any folder on the disk that counts. `root` is where /proc and /sys are."""
        self._storage, self._root = storage, root
        self._groups: dict[str, str] = {}  # by controller; version 2 has one group, under ""
        with suppress(OSError):
            for line in (root / "proc/self/cgroup").read_text().splitlines():
                _, controllers, group = line.split(":", 2)
                self._groups |= dict.fromkeys(controllers.split(","), group.lstrip("/"))
        self._last: tuple[float, float] | None = None

    def read(self, now: float) -> Resources:
        """`cpu_used` is the mean since the last reading, so the first has none."""
        resources = Resources()
        with suppress(*UNREADABLE):
            resources.cpu, spent = self._cpu()
            if self._last and now > self._last[0]:
                resources.cpu_used = round(max(spent - self._last[1], 0.0) / (now - self._last[0]), 3)
            self._last = now, spent
        with suppress(*UNREADABLE):
            resources.memory, resources.memory_used = self._memory()
        with suppress(OSError):
            disk = psutil.disk_usage(str(self._storage))
            resources.storage, resources.storage_used = disk.total, disk.used
        return resources

    def _cpu(self) -> tuple[float, float]:
        """The cores, and the CPU-seconds ever spent on them."""
        for folder in self._folders("", "cpu.max"):
            quota, period = (folder / "cpu.max").read_text().split()
            if quota != "max":
                return int(quota) / int(period), _statistics(folder / "cpu.stat")["usage_usec"] / 1e6
        for folder in self._folders("cpu", "cpu.cfs_quota_us"):
            if (microseconds := _number(folder / "cpu.cfs_quota_us")) > 0:
                account = self._mount("cpuacct") / folder.relative_to(self._mount("cpu"))
                return microseconds / _number(folder / "cpu.cfs_period_us"), _number(account / "cpuacct.usage") / 1e9
        times = psutil.cpu_times()
        return float(psutil.cpu_count() or 1), times.user + times.nice + times.system

    def _memory(self) -> tuple[int, int]:
        """The limit and the working set, which leaves out cached files that the kernel can drop."""
        host = psutil.virtual_memory()
        for controller, limit_file, use_file, cache in (
            ("", "memory.max", "memory.current", "inactive_file"),
            ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ):
            for folder in self._folders(controller, limit_file):
                limit = (folder / limit_file).read_text().strip()
                if limit != "max" and int(limit) < host.total:  # version 1 spells "no limit" as a huge number
                    used = _number(folder / use_file) - _statistics(folder / "memory.stat").get(cache, 0)
                    return int(limit), max(used, 0)
        return host.total, host.total - host.available

    def _folders(self, controller: str, file: str) -> Iterator[Path]:
        """Our group and those above it. A container often has only its own, mounted as the root."""
        if controller in self._groups:
            group = Path(self._groups[controller])
            folders = (self._mount(controller) / each for each in (group, *group.parents))
            yield from (folder for folder in folders if (folder / file).exists())

    def _mount(self, controller: str) -> Path:
        return self._root / "sys/fs/cgroup" / controller


def _number(file: Path) -> int:
    return int(file.read_text())


def _statistics(file: Path) -> dict[str, int]:
    return {name: int(value) for name, value in map(str.split, file.read_text().splitlines())}
