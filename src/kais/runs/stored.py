"""Reads the summary of a run back."""

import json
from pathlib import Path
from typing import Any

from kais.errors import InputError

VERSION = 1

Summary = dict[str, Any]


def read_summary(folder: Path | str) -> Summary:
    path = Path(folder) / "summary.json"
    try:
        summary = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"{folder}: not a run's folder: summary.json: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON: {error}") from None
    if not isinstance(summary, dict) or summary.get("version") != VERSION:
        raise InputError(f"{path}: not a summary of version {VERSION}, which is what this KaiS reads")
    return summary
