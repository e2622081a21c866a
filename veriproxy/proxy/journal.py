"""The proxy's way to the reporter: what repeats is thinned, and a failure to report ends nothing."""

import math
import sys
import threading
import time
import traceback
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Protocol, runtime_checkable

from veriproxy.report.escape import printable
from veriproxy.report.repeats import Repeats, Tally
from veriproxy.verify.fault import Fault
from veriproxy.verify.verdict import Verdict

PERIOD = 60.0  # seconds
REPEATS = 5  # of one note in a period
WARNINGS = 1000  # of one kind in a period, whatever their text
TICK = 0.5  # seconds between looks at the counts of repeated refusals
_REMEMBERED = 10_000  # different notes


class Sink(Protocol):
    """Where verdicts and notes go."""

    def verdict(self, verdict: Verdict) -> None: ...
    def note(self, text: str) -> None: ...


@runtime_checkable
class EventSink(Protocol):
    """A sink that takes the other events too. Any other gets a warning as a note, and every refusal."""

    def warning(self, kind: str, text: str) -> None: ...
    def repeated(self, tallies: Sequence[Tally]) -> None: ...
    def fault(self, fault: Fault, *, resolved: bool = False) -> None: ...


class Journal:
    """A peer that fails and retries every second would otherwise fill the log with one line.

    Any thread may call it, but only the one that uses the Verifier may give it a verdict.
    """

    def __init__(self, sink: Sink, clock: Callable[[], float] = time.monotonic) -> None:
        self.warnings = Counter[str]()  # by kind, with those that were left out
        self._sink = sink
        self._events = sink if isinstance(sink, EventSink) else None
        self._clock = clock
        self._lock = threading.Lock()  # never held while the sink is called
        self._period_start = self._ticked = clock()
        self._counts = Counter[str]()
        self._kinds = Counter[str]()
        self._repeats = Repeats()

    def verdict(self, verdict: Verdict) -> None:
        """A refusal that has happened before is only counted."""
        try:
            if verdict.blocked:
                with self._lock:
                    news, evicted = self._repeats.fold(verdict, self._clock()), self._repeats.take_evicted()
                self._report_counts(evicted)
                if self._clock() - self._ticked > 2 * TICK:  # for an owner that has no timer
                    self.tick()
                verdict = news if self._events else verdict
            self._sink.verdict(verdict)
        except Exception as error:
            self.failure("reporting a verdict", error)

    def fault(self, fault: Fault, *, resolved: bool = False) -> None:
        """Like a verdict, only for the thread that uses the Verifier."""
        try:
            if self._events:
                self._events.fault(fault, resolved=resolved)
            else:
                self.announce(f"{'resolved' if resolved else 'fault'}: {fault.message}")
        except Exception as error:
            self.failure("reporting a fault", error)

    def tallies(self, verdict: Verdict) -> tuple[Tally, ...]:
        """For each violation of the latest verdict: the id that it was reported under, and the count."""
        with self._lock:
            return self._repeats.tallies(verdict)

    def tick(self, *, last: bool = False) -> None:
        """Reports the counts of repeated refusals that are due, or at the `last` call all that are owed."""
        with self._lock:
            self._ticked = self._clock()
            due = self._repeats.take_due(math.inf if last else self._ticked)
        self._report_counts(due)

    def note(self, text: str) -> None:
        if shown := self._admit(text):
            self.announce(shown)

    def announce(self, text: str) -> None:
        """A note that is never left out, as it answers something that the operator did."""
        with suppress(OSError, ValueError):  # a closed terminal
            self._sink.note(text)

    def warning(self, kind: str, text: str, *, always: bool = False) -> None:
        """A note that is an event too. `kind` is one of a fixed few words, for scripts to tell it by."""
        with self._lock:
            self.warnings[kind] += 1
        if not (shown := text if always else self._admit(text, kind)):
            return
        if self._events:
            self._events.warning(kind, shown)
        else:
            self.announce(shown)

    def failure(self, doing: str, error: BaseException) -> None:
        """Reports a fault of the proxy's own."""
        text = f"internal error while {doing}: {error!r}"
        self.note(text)
        if self._counts[text] == 1:
            with suppress(OSError, ValueError):
                lines = "".join(traceback.format_exception(error)).splitlines()
                print("\n".join(map(printable, lines)), file=sys.stderr)

    def _report_counts(self, tallies: Sequence[Tally]) -> None:
        if tallies and self._events:
            self._events.repeated(tallies)

    def _admit(self, text: str, kind: str | None = None) -> str | None:
        """The line to show, if any."""
        with self._lock:
            if self._clock() - self._period_start >= PERIOD:
                self._period_start = self._clock()
                self._counts.clear()
                self._kinds.clear()
            if len(self._counts) >= _REMEMBERED:
                self._counts.clear()
            self._counts[text] += 1
            left = REPEATS - self._counts[text]
            if kind and left >= 0:
                self._kinds[kind] += 1
                left = min(left, WARNINGS - self._kinds[kind])
        return (
            text if left > 0 else f"{text} (repeats are left out for up to a minute)" if left == 0 else None
        )
