"""Reports verdicts as they come: readably on the terminal, and in full as JSON lines in the events file."""

import json
import os
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TextIO

from veriproxy.errors import InputError
from veriproxy.report.escape import printable
from veriproxy.report.json import finding_json
from veriproxy.report.text import format_finding, format_resolved
from veriproxy.verify.policy import Response
from veriproxy.verify.verdict import Finding, Verdict

_SHOWN = 5  # of one verdict's violations, and of those that it resolves, on the terminal
_COLOURS = {"BLOCKED": "1;31", "ALARM": "1;33", "UNCERTAIN": "1;35", "RESOLVED": "1;32"}


class Reporter:
    """Appends to `events`. Once open it never raises: a full disk or a closed terminal stops nothing."""

    def __init__(self, events: Path | None, terminal: TextIO) -> None:
        self._terminal = terminal
        self._coloured = terminal.isatty() and not os.environ.get("NO_COLOR")
        self._path = events
        self._lost = 0  # events since the last that could be written
        self._torn = False  # whether the file ends in the middle of a line
        try:
            self._file = None if events is None else events.open("ab", buffering=0)
        except OSError as error:
            raise InputError(f"can't write the events file: {error.strerror}", str(events)) from None

    def verdict(self, verdict: Verdict) -> None:
        """Reports the violations that a verdict adds, then those that it resolves."""
        if self._file is not None:
            for finding in verdict.violations:
                self._record("violation", finding, _violation_json(finding, verdict.blocked))
            for finding in verdict.resolved:
                self._record("resolved", finding, {"invariant": finding.invariant})
        for finding in verdict.violations[:_SHOWN]:
            self._show_report(format_finding(finding, verdict.blocked, label="ALARM"))
        self._show_rest(len(verdict.violations), "violations")
        for finding in verdict.resolved[:_SHOWN]:
            self._show_report(format_resolved(finding))
        self._show_rest(len(verdict.resolved), "resolved")

    def note(self, text: str) -> None:
        """One line on the terminal."""
        self._show(printable(text))

    def close(self) -> None:
        if self._file is not None:
            with suppress(OSError):
                self._file.close()
            self._file = None

    def _show_report(self, report: str) -> None:
        label, gap, rest = report.partition(" ")
        self._show(f"\x1b[{_COLOURS[label]}m{label}\x1b[0m{gap}{rest}" if self._coloured else report)

    def _show_rest(self, count: int, what: str) -> None:
        if count > _SHOWN:
            where = f"all are in {self._path}" if self._path else "an events file would have them all"
            self.note(f"... and {count - _SHOWN:,} more {what}; {where}")

    def _show(self, text: str) -> None:
        with suppress(OSError, ValueError):
            self._terminal.write(text + "\n")
            self._terminal.flush()

    def _record(self, event: str, finding: Finding, details: dict[str, object]) -> None:
        time = datetime.now(UTC).isoformat(timespec="microseconds")
        line = json.dumps({"time": time, "event": event, "id": finding.id, **details}) + "\n"
        try:
            self._append((b"\n" if self._torn else b"") + line.encode())
        except OSError as error:
            if not self._lost:
                self.note(f"{self._path}: events are being lost: {error.strerror}")
            self._lost += 1
        else:
            if self._lost:
                self.note(f"{self._path}: writing again, after {self._lost:,} lost")
            self._lost = 0

    def _append(self, data: bytes) -> None:
        assert self._file is not None
        while data:
            written = self._file.write(data)
            self._torn = not data.endswith(b"\n", 0, written)
            data = data[written:]


def _violation_json(finding: Finding, blocked: bool) -> dict[str, object]:
    change = finding.change
    return {
        **finding_json(finding),
        # What was done, not what the policy asks for: a link failure can't be blocked.
        "action": (Response.BLOCK if blocked else Response.ALARM).value,
        "switch": None if change is None else change.switch,
        "change": None if change is None else str(change),
    }
