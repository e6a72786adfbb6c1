"""Reads YAML as plain text, lists and maps that remember their lines, within limits."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import yaml

from kais.errors import InputError
from kais.text import quoted

MAX_DEPTH = 16
MAX_VALUES = 500_000  # counted with every alias written out

Place = tuple[str | int, ...]

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NOTHING = ("", "~", "null", "Null", "NULL")
_TOO_DEEP = "is nested deeper than the limit of {} levels"


@dataclass
class Value:
    """Holds one YAML value, and its line.

    Scalars stay text, so that `no`, `1.10` and `010` are not changed before it is known what they are for.
    """

    line: int
    text: str | None = None
    children: dict[Any, "Value"] | None = None  # by key in a map, and by position in a list
    is_list: bool = False
    size: int = 1
    depth: int = 0
    key_lines: dict[Any, int] = field(default_factory=dict)
    bare: bool = False  # a scalar with no quotes

    def plain(self, typed: bool = False) -> Any:
        """A key with nothing after it counts as left out. If `typed`, bare numbers and switches are not text."""
        if self.children is None:
            return _typed(self.text) if typed and self.bare and self.text else self.text
        if self.is_list:
            return [child.plain(typed) for child in self.children.values()]
        return {key: value for key, child in self.children.items() if (value := child.plain(typed)) is not None}

    def at(self, *place: str | int) -> "Value | None":
        value: Value | None = self
        for step in place:
            value = (value.children or {}).get(step) if value else None
        return value

    def line_of(self, place: Place) -> int:
        """The line of `place`, or of as much of it as exists."""
        value, line = self, self.line
        for step in place:
            if not value.children or step not in value.children:
                break
            line = value.key_lines.get(step, value.children[step].line)
            value = value.children[step]
        return line


def read_document(text: str, source: str) -> Value:
    """Read a cluster file's one document."""
    found = read_documents(text, source)
    if not found:
        raise InputError(f"{source}: is empty; `kais init` writes a cluster file to start from")
    if len(found) > 1:
        cause = "a second YAML document starts here; a file describes one cluster"
        raise InputError(f"{source}, line {found[1].line}: {cause}")
    return found[0]


def read_documents(text: str, source: str, max_depth: int = MAX_DEPTH) -> list[Value]:
    """Read all the documents that are not empty."""
    text = text.rstrip("\x1a\0")  # some editors end a file so
    try:
        return _Reader(yaml.parse(text, Loader=_LOADER), source, max_depth).documents()
    except yaml.MarkedYAMLError as error:
        raise InputError(_syntax_message(error, text, source, max_depth)) from None
    except (yaml.YAMLError, UnicodeError):
        lines = enumerate(text.split("\n"), 1)
        line = next((n for n, each in lines if not "".join(each.split()).isprintable()), 1)
        raise InputError(f"{source}, line {line}: holds a control character; is this a YAML file?") from None


def _typed(text: str) -> Any:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if re.fullmatch(r"-?(0|[1-9][0-9]{0,18})|0[0-7]{1,18}", text):
        return int(text, 8 if text.startswith("0") else 10)
    return float(text) if re.fullmatch(r"-?[0-9]{1,9}\.[0-9]{1,4}", text) else text


def _syntax_message(error: yaml.MarkedYAMLError, text: str, source: str, max_depth: int) -> str:
    lines = text.splitlines() or [""]
    line = min(error.problem_mark.line if error.problem_mark else 0, len(lines) - 1)
    opened = min(error.context_mark.line, line) if error.context_mark else line
    if "nesting depth" in (error.problem or ""):  # the parser looks ahead, and may meet its own limit before ours
        return f"{source}, line {line + 1}: {_TOO_DEEP.format(max_depth)}"
    if lines[line].lstrip(" ").startswith("\t"):
        fix = "indent with spaces, not tabs"
    elif lines[line].startswith("```"):
        fix = "remove the code fence"
    elif odd := [n for n, each in enumerate(lines[: line + 1], 1) if "\xa0" in each.partition("#")[0]]:
        fix = f"line {odd[-1]} has a no-break space, as text from a web page may; type an ordinary one"
    elif "flow" in (error.context or "") or "quoted" in (error.context or ""):
        fix = f"close the bracket or quote that opens on line {opened + 1}, and quote values like '{{port}}'"
    else:
        fix = "check the indentation, and that each key ends with a colon and a space"
    return f"{source}, line {line + 1}: not valid YAML ({error.problem}); {fix}"


class _Reader:
    """Built on the parser's events, as the library's own composer recurses without limit and forgets duplicates."""

    def __init__(self, events: Iterator[yaml.Event], source: str, max_depth: int) -> None:
        self._events, self._source, self._max_depth = events, source, max_depth
        self._anchors: dict[str, Value] = {}
        self._values = 0

    def documents(self) -> list[Value]:
        found = (self._value(event, 0) for event in self._events if isinstance(event, yaml.NodeEvent))
        return [value for value in found if value.children is not None or value.text is not None]

    def _value(self, event: Any, depth: int) -> Value:
        line = event.start_mark.line + 1
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(line, f"the alias {quoted(event.anchor)} has no complete anchor before it")
            value = self._anchors[str(event.anchor)]
            self._count(line, value.size, depth + value.depth)
            return value
        before = self._values
        self._count(line, 1, depth)
        if isinstance(event, yaml.ScalarEvent):
            if "\ufffd" in event.value:
                raise self._error(line, f"{quoted(event.value)} is not valid UTF-8; save the file as UTF-8")
            value = Value(line, None if not event.style and event.value in _NOTHING else event.value)
            value.bare = not event.style
        else:
            items = self._items(depth + 1)
            is_list = isinstance(event, yaml.SequenceStartEvent)
            value = Value(line, children=dict(enumerate(items)), is_list=True) if is_list else self._map(line, items)
            value.size, value.depth = self._values - before, 1 + max((item.depth for item in items), default=0)
        if event.anchor:
            self._anchors[event.anchor] = value
        return value

    def _items(self, depth: int) -> list[Value]:
        items = []
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            items.append(self._value(event, depth))
        return items

    def _map(self, line: int, items: list[Value]) -> Value:
        own: dict[str, Value] = {}
        merged: dict[str, Value] = {}
        key_lines: dict[str, int] = {}
        for key, value in zip(items[::2], items[1::2], strict=True):
            if key.text is None:
                raise self._error(key.line, "a key must be a word")
            if key.text == "<<":
                for other in value.children.values() if value.children and value.is_list else [value]:
                    if other.children is None or other.is_list:
                        raise self._error(key.line, "'<<' merges maps, and nothing else")
                    merged = other.children | merged
            elif key.text in own:
                cause = f"{quoted(key.text)} is already given on line {key_lines[key.text]}"
                raise self._error(key.line, f"{cause}; remove one, or start a new item with '- '")
            else:
                own[key.text], key_lines[key.text] = value, key.line
        return Value(line, children=merged | own, key_lines=key_lines)

    def _count(self, line: int, values: int, depth: int) -> None:
        self._values += values
        if depth > self._max_depth:
            raise self._error(line, _TOO_DEEP.format(self._max_depth))
        if self._values > MAX_VALUES:
            raise self._error(line, f"passes the limit of {MAX_VALUES:,} values, aliases written out")

    def _error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self._source}, line {line}: {cause}")
