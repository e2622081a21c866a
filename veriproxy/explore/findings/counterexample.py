"""A violation with the steps that lead to it, and its forms as text and as JSON."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from textwrap import indent

from veriproxy.explore.findings.diagram import Arrow, mermaid_diagram, text_diagram
from veriproxy.explore.world import (
    Called,
    Crashed,
    Dropped,
    Event,
    LinkChanged,
    Looped,
    Moved,
    RuleAdded,
    RuleRemoved,
    TimerFired,
)
from veriproxy.report.escape import printable

_HEADER = re.compile(r"(\bpacket \S+) \([^()]*\)")
START_UP = "start-up"  # stands for the switches' connecting, where the violation needs no more than that


@dataclass(frozen=True, slots=True)
class Step:
    """One transition, and all that happens in it."""

    number: int
    transition: str
    events: tuple[Event, ...]
    lines: tuple[str, ...]  # a sentence for each event

    @property
    def text(self) -> str:
        return "; ".join(self.lines)

    def __str__(self) -> str:
        return f"{self.number:>4}. " + "\n      ".join(map(printable, self.lines))


@dataclass(frozen=True, slots=True)
class Counterexample:
    """A run that breaks a property."""

    invariant: str
    message: str
    steps: tuple[Step, ...]
    variant: str = ""  # tells it from other findings of the same name, such as exceptions in two places
    file: Path | None = None  # where it is saved
    rest: tuple[Step, ...] = ()  # those that then take the run to its end, where a stuck packet is judged

    @property
    def traceback(self) -> str:
        """Of the handler's exception, if that is the finding."""
        events = self.steps[-1].events
        return next(
            (one.traceback for one in events if isinstance(one, Crashed) and str(one) == self.message), ""
        )

    def diagram(self) -> str:
        return text_diagram(self._arrows())

    def mermaid(self) -> str:
        return mermaid_diagram(self._arrows(), f"{self.invariant}: {self.message}")

    def to_json(self) -> dict[str, object]:
        return {
            "invariant": self.invariant,
            "message": self.message,
            "steps": [
                {"number": step.number, "transition": step.transition, "text": step.text}
                for step in self.steps
            ],
            "mermaid": self.mermaid(),
            "traceback": self.traceback or None,
            "file": self.file and str(self.file),
        }

    def __str__(self) -> str:
        story = [self.heading, *map(str, self.steps)]
        if self.rest:
            story.append(f"      It is still so when the run ends, after step {self.rest[-1].number}.")
        parts = ["\n".join(story), self.diagram()]
        parts.append(indent("\n".join(map(printable, self.traceback.splitlines())), "  "))
        parts.append(f"  saved as {printable(self.file)}" if self.file else "")
        return "\n\n".join(filter(None, parts))

    @property
    def heading(self) -> str:
        return printable(f"VIOLATION  {self.invariant}  {self.message}")

    def _arrows(self) -> list[Arrow]:
        arrows = ((step, event.arrow or _mark(event)) for step in self.steps for event in step.events)
        return [Arrow(step.number, *one[:2], _HEADER.sub(r"\1", one[2])) for step, one in arrows if one]


def sentences(events: Iterable[Event], headers: dict[str, str]) -> tuple[str, ...]:
    """A packet's header is spelt out only where it is new. `headers` has each packet's latest."""

    def brief(found: re.Match[str]) -> str:
        known, headers[found[1]] = headers.get(found[1]), found[0]
        return found[1] if known == found[0] else found[0]

    return tuple(_HEADER.sub(brief, str(event)) for event in events)


def _mark(event: Event) -> tuple[str, str, str] | None:
    """What happens in one place, if a diagram should show it."""
    match event:
        case Dropped(place, packet, loss):
            label = f"drops {packet} ({loss})"
        case Looped(place, _, packet):
            label = f"{packet} has come round"
        case RuleAdded(place, rule):
            label = f"adds {rule}"
        case RuleRemoved(place, rule):
            label = f"removes {rule}"
        case Moved(place, _, target):
            label = f"moves to {target}"
        case LinkChanged(end):
            place, label = end.switch, str(event)
        case Crashed() | TimerFired() | Called():
            place, label = "controller", str(event)
        case _:
            return None
    place = place.partition(":")[0]
    return place, place, label
