"""Writes a replay's verdicts as the proxy's events file has them, with their own times, and drops none."""

import json
import math
from collections.abc import Sequence
from pathlib import Path

from veriproxy.errors import InputError
from veriproxy.formats.history import format_time
from veriproxy.formats.names import PortNames
from veriproxy.report.events import _violation_json
from veriproxy.report.repeats import Repeats, Tally
from veriproxy.verify.verdict import Verdict


class EventLog:
    """Appends, as the proxy does."""

    def __init__(self, path: Path, names: PortNames) -> None:
        self._path, self._names = path, names
        self._repeats = Repeats()
        self._time = 0.0
        self._lines: list[str] = []
        self._flush()

    def verdict(self, verdict: Verdict, time: float) -> None:
        self._time = time
        self._counts(self._repeats.take_due(time))
        if verdict.blocked:
            verdict = self._repeats.fold(verdict, time)
            self._counts(self._repeats.take_evicted())
        for finding in verdict.violations:
            self._add("violation", finding.id, **_violation_json(finding, verdict.blocked))
        for finding in verdict.resolved:
            self._add("resolved", finding.id, invariant=finding.invariant)
        if len(self._lines) > 1000:
            self._flush()

    def close(self) -> None:
        self._counts(self._repeats.take_due(math.inf))
        self._flush()

    def _counts(self, tallies: Sequence[Tally]) -> None:
        for one in tallies:
            self._add("repeated", one.id, count=one.count, invariant=one.invariant, switch=one.switch)

    def _add(self, event: str, number: int, /, **details: object) -> None:
        keys = {"time": format_time(self._time), "event": event, "id": number, **details}
        self._lines.append(json.dumps(self._names.respell_json(keys)) + "\n")

    def _flush(self) -> None:
        lines, self._lines = self._lines, []
        try:
            with self._path.open("a", encoding="utf-8") as file:
                file.writelines(lines)
        except OSError as error:
            raise InputError(f"can't write the events file: {error.strerror}", str(self._path)) from None
