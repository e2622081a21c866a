"""The proxy's way to the reporter: repeated notes are thinned, and a failure to report ends nothing."""

import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from veriproxy.report.escape import printable
from veriproxy.verify.verdict import Verdict

PERIOD = 60.0  # seconds
REPEATS = 5  # of one note in a period
_REMEMBERED = 10_000  # different notes


class Sink(Protocol):
    """Where verdicts and notes go."""

    def verdict(self, verdict: Verdict) -> None: ...
    def note(self, text: str) -> None: ...


class Journal:
    """A peer that fails and retries every second would otherwise fill the log with one line."""

    def __init__(self, sink: Sink, clock: Callable[[], float] = time.monotonic) -> None:
        self._sink = sink
        self._clock = clock
        self._period_start = clock()
        self._counts: dict[str, int] = {}

    def verdict(self, verdict: Verdict) -> None:
        try:
            self._sink.verdict(verdict)
        except Exception as error:
            self.failure("reporting a verdict", error)

    def note(self, text: str) -> None:
        if self._admit(text):
            last = self._counts[text] == REPEATS
            with suppress(OSError, ValueError):  # a closed terminal
                self._sink.note(f"{text} (repeats are left out for up to a minute)" if last else text)

    def failure(self, doing: str, error: BaseException) -> None:
        """Reports a fault of the proxy's own."""
        text = f"internal error while {doing}: {error!r}"
        self.note(text)
        if self._counts[text] == 1:
            with suppress(OSError, ValueError):
                lines = "".join(traceback.format_exception(error)).splitlines()
                print(*map(printable, lines), sep="\n", file=sys.stderr)

    def _admit(self, text: str) -> bool:
        if self._clock() - self._period_start >= PERIOD or len(self._counts) >= _REMEMBERED:
            self._period_start = self._clock()
            self._counts.clear()
        self._counts[text] = self._counts.get(text, 0) + 1
        return self._counts[text] <= REPEATS
