"""What an experiment gives, and how that is printed: Markdown, padded to read well in a terminal."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import floor, log10

Cell = str | int | float | None  # None was not measured


@dataclass(frozen=True, slots=True)
class Target:
    """A figure and its limit."""

    name: str
    measured: float | None
    limit: float
    at_least: bool = False
    whole: bool = True  # False if it is from less than the workload that the target is about

    @property
    def status(self) -> str:
        if self.measured is None:
            return "not measured"
        met = self.measured >= self.limit if self.at_least else self.measured <= self.limit
        return ("met" if met else "missed") + ("" if self.whole else " on part of the workload")


@dataclass(frozen=True, slots=True)
class Table:
    """One experiment's figures."""

    caption: str
    columns: Sequence[str]
    rows: list[Sequence[Cell]] = field(default_factory=list)
    targets: list[Target] = field(default_factory=list)


def format_table(columns: Sequence[str], rows: Sequence[Sequence[Cell]]) -> str:
    """Columns of figures are aligned right."""
    lines = [list(columns), *([_format_cell(cell) for cell in row] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    right = [any(not isinstance(row[at], str) for row in rows) for at in range(len(columns))]
    lines.insert(1, ["-" * (width - 1) + "-:"[side] for width, side in zip(widths, right, strict=True)])
    padded = (
        (f"{text:{'<>'[side]}{width}}" for text, width, side in zip(line, widths, right, strict=True))
        for line in lines
    )
    return "\n".join(f"| {' | '.join(line)} |" for line in padded)


def format_targets(targets: Sequence[Target]) -> str:
    rows = [
        (one.name, f"{'at least' if one.at_least else 'at most'} {one.limit:,.10g}", one.measured, one.status)
        for one in targets
    ]
    return format_table(("Target", "Limit", "Measured", "Result"), rows)


def _format_cell(cell: Cell) -> str:
    if isinstance(cell, float):
        return f"{cell:,.{max(0, 2 - floor(log10(abs(cell)))) if cell else 0}f}"  # three significant digits
    if isinstance(cell, int):
        return f"{cell:,}"
    return "-" if cell is None else cell
