"""Reports verdicts as they come: readably on the terminal, and in full as JSON lines in the events file."""

import json
import os
import threading
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TextIO

from veriproxy.errors import InputError
from veriproxy.model.change import Command, FlowMod, GroupMod
from veriproxy.report.escape import printable
from veriproxy.report.faults import fault_json, format_fault, format_repaired
from veriproxy.report.json import finding_json
from veriproxy.report.outlet import QUEUE_BYTES, Outlet
from veriproxy.report.repeats import Tally
from veriproxy.report.text import format_finding, format_resolved
from veriproxy.verify.fault import Fault
from veriproxy.verify.policy import Response
from veriproxy.verify.verdict import Finding, Verdict

_SHOWN = 5  # of one verdict's violations, and of those that it resolves, on the terminal
_COLOURS = {
    "BLOCKED": "1;31",
    "REPEATED": "31",
    "FAULT": "1;31",
    "ALARM": "1;33",
    "UNCERTAIN": "1;35",
    "RESOLVED": "1;32",
}
_DELETES = (Command.DELETE, Command.DELETE_STRICT, Command.GROUP_DELETE)


class EventsFile:
    """An open events file. Opening never waits, even for a FIFO that has no reader yet."""

    def __init__(self, path: Path, limit: int = QUEUE_BYTES) -> None:
        self.path = path
        # As its own reader, the proxy keeps a FIFO's events while the real reader is away.
        access = os.O_RDWR if os.access(path, os.R_OK) and path.is_fifo() else os.O_WRONLY
        try:
            descriptor = os.open(path, access | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK | os.O_NOCTTY, 0o666)
        except OSError as error:
            raise InputError(f"can't write the events file: {error.strerror}", str(path)) from None
        self.outlet = Outlet(descriptor, limit)
        with suppress(OSError):  # a line that a full disk or a crash cut short must not spoil the next
            if path.is_file():
                with path.open("rb") as earlier:
                    earlier.seek(-1, os.SEEK_END)
                    if earlier.read() != b"\n":
                        self.outlet.write(b"\n")


class Reporter:
    """Appends to `events`. Once open it never raises: a full disk or a closed terminal stops nothing.

    Any thread may call it, but only the one that uses the Verifier may give it a verdict.
    """

    def __init__(self, events: Path | None, terminal: TextIO, limit: int = QUEUE_BYTES) -> None:
        self._terminal = terminal
        self._terminal_lock = threading.Lock()
        self._coloured = terminal.isatty() and not os.environ.get("NO_COLOR")
        self._file: EventsFile | None = None
        self._file_lock = threading.Lock()
        self._lost_before = 0  # by files that have been replaced
        self.use(None if events is None else EventsFile(events, limit))

    @property
    def lost_events(self) -> int:
        """How many could not be written, since the start."""
        file = self._file
        return self._lost_before + (file.outlet.lost if file else 0)

    def use(self, file: EventsFile | None) -> None:
        """Appends to this file from now on, and closes the last. A pipe that is open stays as it is."""
        if file:
            path = file.path
            file.outlet.losing = lambda cause: self.note(f"{path}: events are being lost: {cause}")
            file.outlet.recovered = lambda count: self.note(f"{path}: writing again, after {count:,} lost")
        with self._file_lock:
            if file and self._file and self._file.outlet.shares_a_pipe_with(file.outlet):
                self._file.outlet.limit = file.outlet.limit
                file.outlet.release()
                return
            if self._file:
                self._lost_before += self._file.outlet.lost
                self._file.outlet.release()
            self._file = file

    def verdict(self, verdict: Verdict) -> None:
        """Reports the violations that a verdict adds, then those that it resolves."""
        if self._file is not None:
            for finding in verdict.violations:
                self._record("violation", finding.id, _violation_json(finding, verdict.blocked))
            for finding in verdict.resolved:
                self._record("resolved", finding.id, {"invariant": finding.invariant})
        for finding in verdict.violations[:_SHOWN]:
            report = format_finding(finding, verdict.blocked, label="ALARM")
            self._show_report(report if verdict.blocked else _with_what_was_spared(report, finding))
        self._show_rest(len(verdict.violations), "violations")
        for finding in verdict.resolved[:_SHOWN]:
            self._show_report(format_resolved(finding))
        self._show_rest(len(verdict.resolved), "resolved")

    def repeated(self, tallies: Sequence[Tally]) -> None:
        """Reports how often refusals have happened by now."""
        for one in tallies:
            details = {"count": one.count, "invariant": one.invariant, "switch": one.switch}
            self._record("repeated", one.id, details)
        for one in tallies[:_SHOWN]:
            where = f"  on {one.switch}: {one.change}" if one.change else ""
            self._show_report(printable(f"REPEATED  {one.invariant}{where}  (refused {one.count:,} times)"))
        self._show_rest(len(tallies), "repeated")

    def fault(self, fault: Fault, *, resolved: bool = False) -> None:
        """Reports a fault, or its end."""
        if resolved:
            self._record("resolved", fault.id, {"invariant": "audit", "kind": fault.kind.value})
        elif self._file is not None:
            self._record("fault", fault.id, fault_json(fault))
        self._show_report(format_repaired(fault) if resolved else format_fault(fault))

    def warning(self, kind: str, text: str) -> None:
        """A line on the terminal that is an event too."""
        self._record("warning", None, {"kind": kind, "message": text})
        self.note(text)

    def note(self, text: str) -> None:
        """One line on the terminal."""
        self._show(printable(text))

    def close(self) -> None:
        if file := self._file:
            file.outlet.close()
            self.use(None)

    def _show_report(self, report: str) -> None:
        label, gap, rest = report.partition(" ")
        self._show(f"\x1b[{_COLOURS[label]}m{label}\x1b[0m{gap}{rest}" if self._coloured else report)

    def _show_rest(self, count: int, what: str) -> None:
        if count > _SHOWN:
            file = self._file
            where = f"all are in {file.path}" if file else "an events file would have them all"
            self.note(f"... and {count - _SHOWN:,} more {what}; {where}")

    def _show(self, text: str) -> None:
        with self._terminal_lock, suppress(OSError, ValueError):
            self._terminal.write(text + "\n")
            self._terminal.flush()

    def _record(self, event: str, id_: int | None, details: dict[str, object]) -> None:
        with self._file_lock:
            if self._file:
                time = datetime.now(UTC).isoformat(timespec="microseconds")
                line = json.dumps({"time": time, "event": event, "id": id_, **details}) + "\n"
                self._file.outlet.write(line.encode())


def _with_what_was_spared(report: str, finding: Finding) -> str:
    """A change that passes keeps its policy's action only where the proxy merely observes."""
    if finding.action == Response.ALARM:
        return report
    if finding.action == Response.HOLD:
        spared = "it would have been held, and blocked unless other changes made it safe"
    elif isinstance(finding.change, FlowMod | GroupMod) and finding.change.command in _DELETES:
        spared = "it would have been blocked, unless the changes that follow it repair this"
    else:
        spared = "it would have been blocked"
    heading, _, rest = report.partition("\n")
    return f"{heading}\n  observe  {spared}\n{rest}"


def _violation_json(finding: Finding, blocked: bool) -> dict[str, object]:
    change = finding.change
    spared = not blocked and finding.action != Response.ALARM
    return {
        **finding_json(finding),
        # What was done, not what the policy asks for: a link failure can't be blocked.
        "action": (Response.BLOCK if blocked else Response.ALARM).value,
        **({"would": finding.action.value} if spared else {}),
        "switch": None if change is None else change.switch,
        "change": None if change is None else str(change),
    }
