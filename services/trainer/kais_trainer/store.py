"""Stores the versions of a cluster's model: a file for each, and an index that says which one serves."""

import contextlib
import dataclasses
import logging
import time
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from kais.errors import InputError
from kais.networks.file import load_model, save_model
from kais.networks.model import Model
from kais.storage import write_atomically

KEPT = 20  # the newest versions; those that a rollback can reach are kept as well
ROLLBACKS = 10
State = Literal["serving", "candidate", "refused", "replaced", "rolled back"]

log = logging.getLogger(__name__)


class Entry(BaseModel):
    """Describes one stored version."""

    source: str
    added: float
    state: State = "candidate"
    reason: str = ""


class Index(BaseModel):
    """Lists the stored versions and those that have served, as index.json holds them."""

    format: Literal[1] = 1
    entries: dict[int, Entry] = {}
    served: list[int] = []  # the last one serves, and a rollback goes to the one before it
    started_with: str = ""  # the checksum of the model that the trainer was last started with
    rate_to_keep: float | None = None  # the live throughput rate that the serving version is being watched against


class Store:
    """Adds versions, and changes their states.

    A change is made to a copy of the index, which takes effect only once it is on disk.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.index = self._read_index()

    @property
    def serving(self) -> int:
        """0 where there is none."""
        return self.index.served[-1] if self.index.served else 0

    @property
    def candidate(self) -> int:
        """The oldest version that has been neither promoted nor refused, or 0."""
        return next((version for version, entry in self.index.entries.items() if entry.state == "candidate"), 0)

    def load(self, version: int) -> Model:
        if version not in self.index.entries:
            known = ", ".join(map(str, self.index.entries)) or "none"
            raise InputError(f"there is no version {version}. The store has: {known}")
        return load_model(self._path(version))

    def add(self, model: Model, source: str) -> int:
        # Files count too, so that a number is not given twice after the index is lost.
        version = max([0, *self.index.entries, *self._files()]) + 1
        self._folder.mkdir(parents=True, exist_ok=True)
        save_model(dataclasses.replace(model, version=version), self._path(version))
        index = self.index.model_copy(deep=True)
        index.entries[version] = Entry(source=source, added=time.time())
        self._commit(index)
        return version

    def promote(self, version: int, reason: str, rate_to_keep: float | None = None) -> None:
        index = self.index.model_copy(deep=True)
        if self.serving not in (0, version):
            _mark(index, self.serving, "replaced", f"by version {version}")
        index.served = [*(earlier for earlier in index.served if earlier != version), version][-ROLLBACKS - 1 :]
        index.rate_to_keep = rate_to_keep
        _mark(index, version, "serving", reason)
        self._commit(index)

    def refuse(self, version: int, reason: str) -> None:
        index = self.index.model_copy(deep=True)
        _mark(index, version, "refused", reason)
        self._commit(index)

    def roll_back(self, to: int, reason: str) -> None:
        """`to` is a version that served earlier. All that served after it are given up."""
        index = self.index.model_copy(deep=True)
        while index.served[-1] != to:
            _mark(index, index.served.pop(), "rolled back", reason)
        index.rate_to_keep = None
        _mark(index, to, "serving", f"version {self.serving} was rolled back")
        self._commit(index)

    def end_watch(self) -> None:
        self._commit(self.index.model_copy(update={"rate_to_keep": None}, deep=True))

    def note_start(self, checksum: str) -> None:
        self._commit(self.index.model_copy(update={"started_with": checksum}, deep=True))

    def _commit(self, index: Index) -> None:
        kept = {*sorted(index.entries)[-KEPT:], *index.served}
        dropped = index.entries.keys() - kept
        index.entries = {version: index.entries[version] for version in sorted(kept)}
        write_atomically(self._folder / "index.json", index.model_dump_json(indent=1))
        self.index = index
        for version in dropped:
            with contextlib.suppress(OSError):
                self._path(version).unlink()

    def _read_index(self) -> Index:
        path = self._folder / "index.json"
        with contextlib.suppress(FileNotFoundError):
            with contextlib.suppress(ValidationError):
                index = Index.model_validate_json(path.read_bytes())
                if set(index.served) <= index.entries.keys():
                    return index
            log.warning("%s cannot be read, so the list of versions is made again from the files beside it", path)
        found = {version: self._path(version).stat().st_mtime for version in self._files()}
        return Index(entries={n: Entry(source="found on disk", added=at, state="replaced") for n, at in found.items()})

    def _files(self) -> list[int]:
        return sorted(int(path.stem) for path in self._folder.glob("*.safetensors") if path.stem.isdecimal())

    def _path(self, version: int) -> Path:
        return self._folder / f"{version}.safetensors"


def _mark(index: Index, version: int, state: State, reason: str) -> None:
    index.entries[version].state, index.entries[version].reason = state, reason
