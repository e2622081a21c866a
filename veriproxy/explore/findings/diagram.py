"""Draws steps as a sequence diagram: for a terminal, and in Mermaid."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from veriproxy.report.escape import printable

_LONGEST_LABEL = 70


class Arrow(NamedTuple):
    """A packet or a message. One from a party to itself is something that happens there."""

    step: int
    source: str
    target: str
    label: str


def text_diagram(arrows: Sequence[Arrow]) -> str:
    """One line an arrow, in ASCII, with the step's number on its left and the label on its right."""
    if not arrows:
        return ""
    heading, columns = "", {}
    for party in _parties(arrows):
        name = printable(party).center(5)
        columns[party] = len(heading) + len(name) // 2
        heading += name + "  "
    lines, last = [" " * 6 + heading.rstrip()], None
    for arrow in arrows:
        row = ["|" if at in columns.values() else " " for at in range(len(heading))]
        start, end = columns[arrow.source], columns[arrow.target]
        left, right = sorted((start, end))
        row[left + 1 : right] = "-" * (right - left - 1)
        if start == end:
            row[start] = "*"
        else:
            row[end + (-1 if start < end else 1)] = ">" if start < end else "<"
        number = "" if arrow.step == last else f"{arrow.step}."
        lines.append(f"{number:>5} {''.join(row)}{_short(arrow.label)}")
        last = arrow.step
    return "\n".join(lines)


def mermaid_diagram(arrows: Sequence[Arrow], verdict: str) -> str:
    names = {party: f"p{number}" for number, party in enumerate(_parties(arrows) or ["controller"], 1)}

    def lines() -> Iterator[str]:
        for party, name in names.items():
            yield f"participant {name} as {_mermaid(party)}"
        for arrow in arrows:
            source, target = names[arrow.source], names[arrow.target]
            start = f"Note over {source}" if source == target else f"{source}->>{target}"
            yield f"{start}: {arrow.step}. {_mermaid(arrow.label)}"
        yield f"Note over p1,p{len(names)}: {_mermaid(verdict)}"

    return "\n    ".join(["sequenceDiagram", *lines()])


def _parties(arrows: Sequence[Arrow]) -> list[str]:
    """In the order in which they first take part, with the controller last."""
    parties = dict.fromkeys(party for arrow in arrows for party in (arrow.source, arrow.target))
    return sorted(parties, key="controller".__eq__)


def _short(label: str) -> str:
    label = printable(label)
    return label if len(label) <= _LONGEST_LABEL else label[: _LONGEST_LABEL - 3] + "..."


def _mermaid(text: str) -> str:
    """Whatever Mermaid could take for syntax or markup becomes an entity."""
    return "".join(c if c.isalnum() or c in " .,:=_-/()" else f"#{ord(c)};" for c in printable(text))
