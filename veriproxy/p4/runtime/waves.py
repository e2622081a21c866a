"""Cuts a batch into waves, within which the order of updates can't matter.

A device may apply a batch in any order, and fail any part of it. That is harmless if no packet meets two of
the updates: they are entries of one table, and differ in header bits that no switch ever changes.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

from veriproxy.p4.program import MatchKind, Program, Table
from veriproxy.p4.runtime.store import Edit, Kind, Pairs

_LAYOUT = ("header_types", "headers", "parsers", "deparsers")


def steady_fields(programs: Collection[Program]) -> frozenset[str]:
    """The header fields that a packet keeps on its way through these programs, as "ipv4.dstAddr"."""
    first, *others = programs
    if any(other.raw.get(part) != first.raw.get(part) for other in others for part in _LAYOUT):
        return frozenset()  # one name may stand for different bytes
    written = {name for program in programs for name in _written(program.raw)}
    stacked = {name for names in first.stacks.values() for name in names}
    return frozenset(
        str(field)
        for header in first.headers.values()
        if not header.metadata and header.name not in written and header.name not in stacked
        for field in header.fields
        if str(field) not in written
    )


def _written(document: Mapping[str, Any]) -> Iterator[str]:
    """Fields and headers. Only an assignment is trusted to leave its other parameters alone."""
    states = [state for parser in document["parsers"] for state in parser["parse_states"]]
    primitives = [each for action in document["actions"] for each in action["primitives"]]
    for operation in (each for state in states for each in state["parser_ops"]):
        if operation["op"] in ("set", "primitive"):
            primitives += operation["parameters"] if operation["op"] == "primitive" else [operation]
    for primitive in primitives:
        for parameter in primitive["parameters"][: 1 if primitive["op"] in ("assign", "set") else None]:
            if parameter.get("type") == "field":
                yield ".".join(parameter["value"])
            elif parameter.get("type") == "header":
                yield parameter["value"]
    yield from (".".join(checksum["target"]) for checksum in document.get("checksums", []))


class _Wave:
    """Finds an overlap with one lookup for each mask in use."""

    def __init__(self, table: str) -> None:
        self.table = table
        self._values: dict[int, dict[int, set[int]]] = {}  # by mask; then by a part of it, and cut to that

    def admits(self, value: int, mask: int) -> bool:
        for other, views in self._values.items():
            common = mask & other
            if common not in views:
                views[common] = {each & common for each in views[other]}
            if value & common in views[common]:
                return False
        return True

    def add(self, value: int, mask: int) -> None:
        for part, values in self._values.setdefault(mask, {mask: set()}).items():
            values.add(value & part)


def waves(
    indexes: Iterable[int], edits: Sequence[Edit | None], program: Program, steady: frozenset[str]
) -> Iterator[list[int]]:
    """Runs of `indexes`, in order. An update without an edit fits in any."""
    run: list[int] = []
    wave: _Wave | None = None
    for index in indexes:
        if edit := edits[index]:
            key, table, cube = edit.key, "", (0, 0)  # which overlaps everything
            if key.kind is Kind.ENTRY and key.match is not None:
                table, cube = key.owner, _cube(program.tables[key.owner], key.match, steady)
            if wave and not (wave.table == table and wave.admits(*cube)):
                yield run
                run, wave = [], None
            wave = wave or _Wave(table)
            wave.add(*cube)
        run.append(index)
    if run:
        yield run


def _cube(table: Table, match: Pairs, steady: frozenset[str]) -> tuple[int, int]:
    """The steady bits that an entry fixes. Of a range, those are the prefix that its ends share."""
    value = mask = 0
    for field, (first, second) in zip(table.keys, match, strict=True):
        if str(field.var) in steady:
            if field.kind is MatchKind.RANGE:
                second = (1 << field.width) - (1 << (first ^ second).bit_length())
            value, mask = value << field.width | first & second, mask << field.width | second
    return value, mask
