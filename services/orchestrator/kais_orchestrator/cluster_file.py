"""Reads the cluster file again while the cluster runs."""

import asyncio
import logging
from pathlib import Path

from kais.cluster.file import parse_cluster, read_cluster_text
from kais.cluster.model import Cluster
from kais.errors import InputError

log = logging.getLogger(__name__)


class ClusterFile:
    """Follows the file. `cluster` is the last good one, and `problem` says why a newer one was refused."""

    def __init__(self, cluster: Cluster, path: Path | None) -> None:
        self.cluster, self.problem = cluster, ""
        self._path, self._text = path, ""

    async def reread(self) -> None:
        if self._path is None:
            return
        try:
            if (text := read_cluster_text(self._path)) == self._text:
                return
            self._text = text
            self.cluster = self._checked(await asyncio.to_thread(parse_cluster, text, str(self._path)))
            self.problem = ""
        except InputError as error:
            if (problem := f"the cluster file was refused, and the last good one stays: {error}") != self.problem:
                log.error("%s", problem)
            self.problem = problem
            if not self._path.exists():
                self._text = ""

    def _checked(self, new: Cluster) -> Cluster:
        old = self.cluster
        fixed = {"name": (old.name, new.name), "eAPs": (old.eaps, new.eaps), "slot": (old.timing.slot, new.timing.slot)}
        for what, (was, now) in fixed.items():
            if was != now:
                raise InputError(f"{self._path}: to change the cluster's {what}, start it again")
        return new
