"""Reads and writes the trace file, which is CSV with the header `time,eap,service,deadline,work`."""

from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from kais.cluster.model import Cluster
from kais.errors import InputError
from kais.storage import write_atomically
from kais.text import closest, hint, quoted
from kais.traces.cells import blank, number_reader, seconds_reader
from kais.traces.load import Floats
from kais.traces.table import Row, Table, column_key, open_lines, open_table
from kais.traces.trace import MAX_SECONDS, Trace

COLUMNS = ("time", "eap", "service", "deadline", "work")

_REQUIRED = ("time", "service", "deadline")
_MAX_WORK = 1e6


def load_trace(path: Path | str, cluster: Cluster) -> Trace:
    """Rows may come in any order. Those with no time or no service are skipped, counted, and get no id."""
    rows = _read_if_clean(Path(path), cluster)
    time, eap, service, deadline, work = (_read_with_care(path, cluster) if rows is None else rows).T
    order = np.argsort(time, kind="stable")
    eap = eap[order].astype(np.int32)
    unnamed = eap < 0
    eap[unnamed] = np.arange(unnamed.sum()) % len(cluster.eaps)
    row = order if np.any(np.diff(time) < 0) else None
    return Trace(time[order], eap, service[order].astype(np.int32), deadline[order], work[order], row)


def save_trace(trace: Trace, cluster: Cluster, path: Path | str) -> None:
    def lines() -> Iterator[str]:
        yield ",".join(COLUMNS) + "\n"
        services = [service.name for service in cluster.services]
        rows = zip(trace.time, trace.eap, trace.service, trace.deadline, trace.work, strict=True)
        for time, eap, service, deadline, work in rows:
            yield f"{time:.6f},{cluster.eaps[eap]},{services[service]},{deadline:.6g},{work:.6g}\n"

    write_atomically(path, lines())


def name_reader(table: Table, known: dict[str, int], kind: str) -> Callable[[str], int]:
    """A function from a cell to the index of the service or eAP that it names, in any letter case."""
    folded = {name.lower(): index for name, index in known.items()}

    def read(cell: str) -> int:
        if (index := folded.get(cell.lower())) is None:
            raise table.error(f"the cluster has no {kind} {quoted(cell)}; {hint(cell, known)}")
        return index

    return read


def _read_if_clean(path: Path, cluster: Cluster) -> Floats | None:
    """Ten times as fast, for a file as programs write it. At the first doubt it gives way to the careful reader."""
    if not path.is_file():  # a pipe cannot be read twice
        return None
    with open_lines(path) as lines:
        header, first = next(lines, ""), next(lines, "")
        if header.rstrip() != ",".join(COLUMNS) or not first.strip():
            return None
        names: Any = {1: cluster.eap_index.__getitem__, 2: cluster.service_index.__getitem__}
        try:
            rows = np.loadtxt(chain([first], lines), delimiter=",", comments=None, converters=names, ndmin=2)
        except InputError:
            raise
        except ValueError:
            return None
    if rows.shape[1] != len(COLUMNS):
        return None
    fits = np.all(rows >= 0) and np.all(rows[:, 3] > 0) and np.all(rows <= [MAX_SECONDS] * 4 + [_MAX_WORK])
    return rows if fits else None


def _read_with_care(path: Path | str, cluster: Cluster) -> Floats:
    with open_table(path) as table:
        values = np.fromiter(chain.from_iterable(_requests(table, cluster)), float)
        table.finish(len(values))
    return values.reshape(-1, len(COLUMNS))


def _requests(table: Table, cluster: Cluster) -> Iterator[tuple[float, ...]]:
    header = _header(table)
    number, seconds = number_reader(table), seconds_reader(table)
    eap_of = name_reader(table, cluster.eap_index, "eAP")
    service_of = name_reader(table, cluster.service_index, "service")
    for time, eap, service, deadline, work in table.select(table.columns(header, COLUMNS), header):
        if blank(time) or (blank(service) and service not in cluster.service_index):
            table.skip("no time" if blank(time) else "no service")
            continue
        index, arrival = service_of(service), seconds(time, "time")
        if no_deadline := blank(deadline):
            table.note("given the service's own deadline")
        allowed = cluster.services[index].deadline if no_deadline else seconds(deadline, "deadline")
        size = 1.0 if blank(work) else number(work, "work")
        if not 0 <= arrival <= MAX_SECONDS:
            fix = "`kais trace convert` reads dates and Unix times"
            raise table.error(f"time: {quoted(time)} is not 0 to {MAX_SECONDS:,} seconds from the start; {fix}")
        if not 0 < allowed <= MAX_SECONDS:
            raise table.error(f"deadline: {quoted(deadline)} must be over 0 and at most {MAX_SECONDS:,} seconds")
        if not 0 <= size <= _MAX_WORK:
            raise table.error(f"work: {quoted(work)} must be from 0 to {_MAX_WORK:,.0f}")
        yield arrival, -1 if blank(eap) and eap not in cluster.eap_index else eap_of(eap), index, allowed, size


def _header(table: Table) -> Row:
    complete = table.find(lambda names: all(column in names for column in _REQUIRED))
    header = complete or table.find(lambda names: sum(column in names for column in COLUMNS) > 1)
    expected = f"a trace has the header {','.join(COLUMNS)}"
    if header is None:
        raise InputError(f"{table.source}, line {table.head[0][0]}: {expected}; `kais trace convert` reads recordings")
    names = [column_key(cell) for cell in header[1]]
    absent = [column for column in COLUMNS if column not in names]
    for cell, name in zip(header[1], names, strict=True):
        if name not in COLUMNS and (meant := closest(name, absent, cutoff=0.75)):
            raise InputError(
                f"{table.source}, line {header[0]}: unknown column {quoted(cell)}; did you mean '{meant}'?"
            )
    if not complete:
        missing = next(column for column in _REQUIRED if column in absent)
        raise InputError(f"{table.source}, line {header[0]}: the column '{missing}' is missing; {expected}")
    return header
