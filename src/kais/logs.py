"""Writes logs on standard error: lines for a terminal, or JSON for a collector."""

import json
import logging
import sys
from datetime import UTC, datetime

from kais.text import printable

FIELDS = ("host", "request", "service", "target")  # what `extra=` may add to a line


class TerminalFormatter(logging.Formatter):
    """Formats a log record as one line for people."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        fields = "".join(f" {name}={value}" for name, value in _fields(record).items())
        line = f"{self.formatTime(record, '%H:%M:%S')} {record.levelname.lower():7} {_source(record)}: {record.message}"
        return printable(line + fields)


class JsonFormatter(logging.Formatter):
    """Formats a log record as one line of JSON."""

    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "source": _source(record),
            "message": record.getMessage(),
            **_fields(record),
        }
        if record.exc_info:
            entry["error"] = self.formatException(record.exc_info)
        return json.dumps(entry)


def configure(level: str = "info", as_json: bool = False, host: str | None = None) -> None:
    """`level` is for our own loggers. At "debug" there is a line for every request, at each tier."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(JsonFormatter() if as_json else TerminalFormatter())

    def keep(record: logging.LogRecord) -> bool:
        record.__dict__.setdefault("host", host)
        if record.name.startswith("grpc") and "ExecuteBatchError" in record.getMessage():
            return False  # an answer to a caller that has gone, which is no fault of ours
        # Libraries quote headers and bodies when they debug.
        return record.name.startswith("kais") or record.levelno >= logging.WARNING

    handler.addFilter(keep)
    logging.basicConfig(level=level.upper(), handlers=[handler], force=True)


def _source(record: logging.LogRecord) -> str:
    return record.name.partition(".")[0].removeprefix("kais_")


def _fields(record: logging.LogRecord) -> dict[str, str]:
    return {name: str(value) for name in FIELDS if (value := getattr(record, name, None))}
