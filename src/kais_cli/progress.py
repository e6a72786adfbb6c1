"""Shows how far a live command has come."""

import sys


class ProgressLine:
    """Shows progress on standard error: one line that changes on a terminal, and elsewhere a line for each new step."""

    def __init__(self) -> None:
        self._step = ""

    def __call__(self, text: str) -> None:
        step = text.partition(":")[0]
        if sys.stderr.isatty():
            print(f"\r\x1b[K{text}", end="", file=sys.stderr, flush=True)
        elif step and step != self._step:
            print(step, file=sys.stderr, flush=True)
        self._step = step

    def clear(self) -> None:
        self("")
