"""Reads recordings of traffic, public or home-made, in the formats that can become a trace."""

import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import mode
from typing import NamedTuple

from kais.errors import InputError
from kais.text import hint, quoted
from kais.traces.cells import Clock, DateOrder, blank, number_reader, seconds_reader
from kais.traces.table import Row, Table, column_key, open_table

_GENAI = ("gmt_create", "checkpoint_model_version_id", "exec_time_seconds")
_AZURE = ("TIMESTAMP", "ContextTokens", "GeneratedTokens")
_BATCH = ("task_type", "start_time", "end_time", "plan_cpu", "plan_mem")
_BATCH_FORMAT = "Alibaba batch tasks"
_BATCH_POSITIONS = (3, 5, 6, 7, 8)
_BATCH_DEADLINES = (1, 120)
_CONTEXT_TOKEN = 0.05  # reading a token, beside writing one

# The names under which a column is found when the user names none.
USUAL_NAMES = {
    "time": ("time", "timestamp", "arrival", "arrival_time", "start_time", "datetime", "created_at", "ts", "date"),
    "service": ("service", "service_name", "model", "function", "endpoint", "route", "path", "app", "type"),
    "deadline": ("deadline", "timeout", "slo"),
    "work": ("work", "run_time", "duration", "exec_time", "latency"),
    "eap": ("eap", "site"),
}


class Request(NamedTuple):
    """Holds one row of a recording."""

    time: float
    kind: str
    deadline: float | None = None
    size: float | None = None  # in any unit: only its ratio to others of its kind counts
    site: str = ""


@dataclass(frozen=True)
class Recording:
    """Holds a recording's requests, and says what it was read as."""

    source: str
    format: str
    requests: list[Request]
    batch_deadlines: bool = False  # they are the lengths of batch jobs, to be scaled to the cluster's services


@dataclass(frozen=True)
class Layout:
    """Holds what the user says of a home-made recording. A column is given by its name, or its number from 1."""

    time: str | None = None
    service: str | None = None
    deadline: str | None = None
    work: str | None = None
    eap: str | None = None
    unit: float | None = None  # seconds in one of the plain numbers that stand for times and deadlines
    dates: DateOrder | None = None

    @property
    def named(self) -> dict[str, str]:
        return {role: name for role in USUAL_NAMES if (name := getattr(self, role))}


def read_recording(path: Path | str, layout: Layout | None = None) -> Recording:
    """The format is recognised from the content, unless `layout` names columns."""
    layout = layout or Layout()
    with open_table(path) as table:
        name, requests = _recognised(table, layout)
        recording = Recording(table.source, name, list(requests), batch_deadlines=name == _BATCH_FORMAT)
        table.finish(len(recording.requests))
    return recording


def _recognised(table: Table, layout: Layout) -> tuple[str, Iterator[Request]]:
    def header(names: tuple[str, ...]) -> Row | None:
        return table.find(lambda cells: all(column_key(name) in cells for name in names))

    clock = Clock(table, layout.unit, layout.dates)
    if not layout.named:
        if row := header(_GENAI):
            return "Alibaba GenAI requests", _genai(table, row, clock)
        if row := header(_AZURE):
            return "Azure LLM requests", _azure(table, row, clock)
        if row := header(_BATCH) or _before_batch_rows(table):
            return _BATCH_FORMAT, _batch(table, row)
    row, columns = _find_columns(table, layout.named)
    roles = ((role, column) for role, column in zip(USUAL_NAMES, columns, strict=True) if column is not None)
    used = ", ".join(f"{role} in column {column + 1}" for role, column in roles)
    return f"CSV with {used}", _any_csv(table, row, columns, clock, layout.unit)


def _before_batch_rows(table: Table) -> Row | None:
    """That table has no header. It is known by its nine columns, and its names of jobs or its statuses."""
    rows = [(line, cells) for line, cells in table.head if len(cells) > 5 and cells[5][:1].isdigit()]
    alike = sum(
        len(cells) >= 9 and not any(cells[9:]) and (cells[2].startswith("j_") or cells[4].lower() == "terminated")
        for _, cells in rows
    )
    return (rows[0][0] - 1, []) if alike >= len(table.head) / 3 else None


def _batch(table: Table, header: Row) -> Iterator[Request]:
    """As the paper reads it: a task's length is its deadline. Its type, CPU and memory make its kind."""
    number, whole = number_reader(table), number_reader(table, whole=True)
    shortest, longest = _BATCH_DEADLINES
    columns = table.columns(header, _BATCH) if header[1] else _BATCH_POSITIONS
    for kind, *cells in table.select(columns, header):
        if any(map(blank, cells)):
            table.skip("a blank cell")
            continue
        start, end, cpu = map(whole, cells[:3], _BATCH[1:4])
        memory = number(cells[3], _BATCH[4])
        if start <= 0:
            table.skip("never started")
        elif end < start:
            table.skip("still running (end_time is 0)" if end == 0 else "ends before it starts")
        else:
            yield Request(start, sys.intern(f"{kind}/{cpu:g}/{memory:g}"), min(max(end - start, shortest), longest))


def _genai(table: Table, header: Row, clock: Clock) -> Iterator[Request]:
    number = number_reader(table)
    for time, model, seconds in table.select(table.columns(header, _GENAI), header):
        if blank(time) or blank(model):
            table.skip("no time" if blank(time) else "no model")
        elif blank(seconds) or (size := number(seconds, _GENAI[2])) <= 0:
            table.skip("no run time")
        else:
            yield Request(clock(time, _GENAI[0]), sys.intern(model), size=size)


def _azure(table: Table, header: Row, clock: Clock) -> Iterator[Request]:
    """It names no model, so prompts of about the same length make a kind."""
    number = number_reader(table, whole=True)
    for time, *cells in table.select(table.columns(header, _AZURE), header):
        if blank(time) or any(map(blank, cells)):
            table.skip("a blank cell")
            continue
        context, generated = map(number, cells, _AZURE[1:])
        if min(context, generated) < 0 or not context + generated:
            table.skip("no tokens")
        else:
            band = (int(context) ** 3).bit_length()  # three to each doubling
            yield Request(clock(time, _AZURE[0]), sys.intern(f"band {band}"), size=generated + _CONTEXT_TOKEN * context)


def _any_csv(
    table: Table, header: Row, columns: list[int | None], clock: Clock, unit: float | None
) -> Iterator[Request]:
    deadlines, sizes = seconds_reader(table, min(unit or 1, 1)), seconds_reader(table)
    for time, kind, deadline, work, site in table.select(columns, header):
        if blank(time) or (blank(kind) and columns[1] is not None):
            table.skip("no time" if blank(time) else "no service")
            continue
        allowed = None if blank(deadline) else deadlines(deadline, "deadline")
        size = None if blank(work) else sizes(work, "work")
        if allowed is not None and allowed <= 0:
            table.skip("a deadline that is not over 0")
        elif size is not None and size < 0:
            table.skip("negative work")
        else:
            for role, column, value in (("deadline", columns[2], allowed), ("work", columns[3], size)):
                if value is None and column is not None:
                    table.note(f"with no {role}, which is drawn instead")
            yield Request(clock(time, "time"), sys.intern(kind), allowed, size, sys.intern(site))


def _find_columns(table: Table, named: dict[str, str]) -> tuple[Row, list[int | None]]:
    words = [column_key(name) for name in named.values() if not name.isdecimal()]
    header = table.find(lambda cells: all(word in cells for word in words)) if words else None
    width = mode(len(cells) for _, cells in reversed(table.head))
    top = next((row for row in table.head if sum(map(bool, row[1])) >= min(width, 2)), table.head[0])
    if not header and not words and "time" not in named:
        times = {column_key(name) for name in USUAL_NAMES["time"]}
        header = table.find(lambda cells: sum(map(bool, cells)) >= min(width, 2) and not times.isdisjoint(cells))
    if not header:  # with columns by number, a first row that has no time in it is a header
        time = int(named["time"]) - 1 if named.get("time", "").isdecimal() else width
        is_data = 0 <= time < len(top[1]) and re.search(r"[0-9]", top[1][time])
        header = (top[0] - 1, []) if is_data and not words else top

    columns: list[int | None] = []
    for role, usual in USUAL_NAMES.items():
        name = named.get(role)
        if name and name.isdecimal():
            found = int(name) - 1 if 0 < int(name) <= width else None
        else:
            found = next((c for c in table.columns(header, [name] if name else usual) if c is not None), None)
        place, choices = f"{table.source}, line {max(header[0], 1)}", [quoted(c)[1:-1] for c in header[1] if c]
        if name and found is None:
            fix = f"there are {width}" if name.isdecimal() else hint(name, choices)
            raise InputError(f"{place}: there is no column {quoted(name)}; {fix}")
        if role == "time" and found is None:
            cause = "not a known recording (Alibaba batch_task, Alibaba GenAI, Azure LLM)"
            raise InputError(f"{place}: {cause}, so name the column of times with --time; {hint('time', choices)}")
        columns.append(found)
    return header, columns
