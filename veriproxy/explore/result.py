"""What an exploration found, and how much that proves."""

from collections.abc import Mapping
from dataclasses import dataclass

from veriproxy.explore.findings.counterexample import Counterexample
from veriproxy.report.escape import printable


@dataclass(frozen=True, slots=True)
class Result:
    """Its text is the command's report."""

    states: int
    transitions: int
    seconds: float
    violations: tuple[Counterexample, ...]
    incomplete: tuple[str, ...]  # why some runs of the scenario may have been missed
    doubts: tuple[str, ...]  # what could not be decided in the runs that were explored
    properties: tuple[str, ...]  # those that were checked
    bounds: Mapping[str, object]  # of the scenario: what even a complete search leaves out
    notes: tuple[str, ...]  # the model's other assumptions
    reduced: bool
    depth: int

    @property
    def complete(self) -> bool:
        """Whether every run within the bounds was covered, and every property decided on it."""
        return not self.incomplete and not self.doubts

    @property
    def exit_status(self) -> int:
        return 1 if self.violations else 0 if self.complete else 3

    def to_json(self) -> dict[str, object]:
        return {
            "states": self.states,
            "transitions": self.transitions,
            "seconds": round(self.seconds, 3),
            "complete": self.complete,
            "violations": [violation.to_json() for violation in self.violations],
            "incomplete": list(self.incomplete),
            "doubts": list(self.doubts),
            "properties": list(self.properties),
            "bounds": dict(self.bounds),
            "notes": list(self.notes),
            "reduced": self.reduced,
            "depth": self.depth,
        }

    def summary(self) -> str:
        count = len(self.violations)
        if count:
            extent = "complete" if self.complete else "not complete"
            verdict = f"{count} violation{'s' * (count > 1)}; the search was {extent}"
        elif self.complete:
            verdict = "no violations; the search was complete within these bounds"
        else:
            verdict = "UNDECIDED: the search was not complete, and may have missed a violation"
        rows = [
            *(("because", reason) for reason in self.incomplete),
            *(("undecided", doubt) for doubt in self.doubts),
            ("checked", ", ".join(self.properties)),
            ("bounds", "; ".join(f"{key} {_words(value)}" for key, value in self.bounds.items())),
            *(("note", note) for note in self.notes),
        ]
        counts = f"{self.states:,} states, {self.transitions:,} transitions, {self.seconds:.1f} s"
        return "\n".join(
            [f"{counts}: {verdict}", *(f"  {label:10} {printable(text)}" for label, text in rows)]
        )

    def __str__(self) -> str:
        return "\n\n".join([*map(str, self.violations), self.summary()])


def _words(value: object) -> str:
    return ", ".join(map(str, value)) or "none" if isinstance(value, list) else str(value)
