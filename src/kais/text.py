"""Handles text that people wrote: how it is encoded, how to show it, and what they probably meant."""

import codecs
import difflib
from collections.abc import Iterable, Sequence

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def unicode_encoding(head: bytes) -> str:
    """Which Unicode encoding a file that starts with `head` has, if it has one at all."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0:200:2], head[1:200:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return "utf-8-sig"


def quoted(value: object) -> str:
    """Short, on one line, and with no control character that a terminal would obey."""
    text = str(value)
    return repr(text if len(text) <= 70 else text[:67] + "...")


def printable(line: str) -> str:
    """Nothing that a client or a service wrote may forge a line, or move the cursor."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in line)


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def closest(word: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    folded = {name.casefold(): name for name in known}
    matches = difflib.get_close_matches(word[:300].casefold(), folded, n=1, cutoff=cutoff)
    return folded[matches[0]] if matches else None


def hint(word: str, known: Iterable[str]) -> str:
    """The end of a message about a word that is not among the `known` ones."""
    names = list(known)
    if match := closest(word, names):
        return f"did you mean {quoted(match)}?"
    return f"the choices are {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
