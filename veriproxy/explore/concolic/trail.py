"""The record of one run of a handler: which conditions on its input it tested, and what was lost."""

import sys
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from os.path import basename
from types import FrameType
from typing import Any

from veriproxy.explore.concolic.terms import Evaluator, Term, Values, all_of, equal, negate, variable

OUTSIDE = "outside the app"
MAX_DECISIONS = 400
FEW_VALUES = 32  # a pinned value with no more than these gets them all tried
SAMPLES = 4  # any other gets these


@dataclass(frozen=True, slots=True)
class Decision:
    condition: Term  # as it held
    place: str
    tries: int = 2 + SAMPLES  # the most runs to spend on its alternatives
    loss: str = "the solver's inputs did not take the other branch"  # why some may be left after that


class Trail:
    def __init__(self, values: Values, files: Collection[str]) -> None:
        self.value_of = Evaluator(values)
        self.decisions: list[Decision] = []
        self.gaps: list[str] = []
        self.caught: list[str] = []  # where the app handled an exception
        self.symbolic_keys: list[object] = []  # that are now in some dictionary or set
        self.stored: frozenset[str] = frozenset()  # the variables that the run left in the app's state
        self.sent: Sequence[tuple[str, Any]] = ()  # the app's messages, with their switches
        self._files = files
        self._held: set[Term] = set()
        self._fixed: dict[str, str] = {}
        self._touched: set[Term] | None = None

    def branch(self, condition: Term, outcome: bool | None = None) -> bool:
        """Records a test. `outcome` is what Python made of the real values, and has the last word."""
        holds = bool(self.value_of(condition))
        if outcome is not None and outcome != holds:  # a float was rounded, say
            self.pin(_variables(condition), "an operation that is not modelled exactly")
            return outcome
        if self._touched is not None:
            self._touched.add(condition)
        elif condition.inputs:
            self._record(Decision(condition if holds else negate(condition), self.place()))
        return holds

    def pin(self, terms: Iterable[Term], cause: str) -> None:
        """Records that the run depends on these terms in a way that can't be followed."""
        unknown = {term for term in terms if term.inputs}
        if self._touched is not None:
            self._touched |= unknown
        elif unknown:
            count = prod(term.high - term.low + 1 for term in unknown)
            tries = count if count <= FEW_VALUES else SAMPLES
            names = sorted(frozenset().union(*(term.inputs for term in unknown)))
            what = ", ".join(names) if len(names) <= 5 else "many fields"
            same = all_of(equal(term, self.value_of(term)) for term in sorted(unknown, key=id))
            loss = f"only {tries} values of {what} were tried, because of {cause}"
            self._record(Decision(same, self.place(), tries, loss))

    def fixed(self, what: str, value: int = 0, bits: int = 1) -> Term:
        """Stands for a part of the input that is never varied. To test it is a gap."""
        name = f"#{len(self._fixed)}"
        self._fixed[name] = what
        self.value_of.values[name] = value
        return variable(name, bits)

    def extend(self, other: "Trail") -> None:
        """Adds what a longer run on the same input tested and lost."""
        for decision in other.decisions:
            self._record(decision)
        self.gaps += other.gaps

    def decide(self, condition: Term, place: str) -> None:
        """Records a test that is not the app's."""
        if condition.inputs:
            self._record(Decision(condition if self.value_of(condition) else negate(condition), place))

    def gap(self, cause: str) -> None:
        self.gaps.append(f"{self.place()}: {cause}")

    @contextmanager
    def aside(self) -> Iterator[set[Term]]:
        """Collects the terms that are tested or pinned, and keeps them off the trail."""
        outer, self._touched = self._touched, set()
        try:
            yield self._touched
        finally:
            self._touched = outer

    def is_of_app(self, function: object) -> bool:
        """Whether it is a function or a method from the app's own files."""
        code = getattr(function, "__code__", None)
        return code is not None and code.co_filename in self._files

    def place(self) -> str:
        frame: FrameType | None = sys._getframe()
        while frame and frame.f_code.co_filename not in self._files:
            frame = frame.f_back
        return f"{basename(frame.f_code.co_filename)}:{frame.f_lineno}" if frame else OUTSIDE

    def _record(self, decision: Decision) -> None:
        if decision.condition in self._held:
            return
        self._held.add(decision.condition)
        if fixed := decision.condition.inputs & self._fixed.keys():
            self.gap(f"the search does not vary {self._fixed[min(fixed)]}")
        elif len(self.decisions) < MAX_DECISIONS:
            self.decisions.append(decision)
        elif not self.gaps or "tests of one input" not in self.gaps[-1]:
            self.gap(f"only the first {MAX_DECISIONS} tests of one input were followed")


def _variables(root: Term) -> set[Term]:
    seen, waiting = {root}, [root]
    while waiting:
        new = set(waiting.pop().operands) - seen
        seen |= new
        waiting += new
    return {term for term in seen if term.name}
