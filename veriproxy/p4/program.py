"""A compiled v1model program, with the names and ids that its P4Info gives."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from veriproxy.p4.code import Expr, Statement, Var
from veriproxy.p4.entries import Entry


class MatchKind(StrEnum):
    EXACT = "exact"
    LPM = "lpm"
    TERNARY = "ternary"
    RANGE = "range"
    OPTIONAL = "optional"


@dataclass(frozen=True, slots=True)
class Header:
    name: str
    fields: tuple[Var, ...]  # a varbit field has width 0
    metadata: bool

    @property
    def width(self) -> int:
        return sum(var.width for var in self.fields)


@dataclass(frozen=True, slots=True)
class Transition:
    """Taken if the state's key equals `value` in the bits of `mask`. A value set's `value` is None."""

    value: int | None
    mask: int
    next: str | None


@dataclass(frozen=True, slots=True)
class State:
    """One state of the parser."""

    body: tuple[Statement, ...]
    key: tuple[tuple[Expr, int], ...]  # each with the bits that it takes up, in whole bytes
    transitions: tuple[Transition, ...]


@dataclass(frozen=True, slots=True)
class Param:
    id: int
    name: str
    width: int


@dataclass(frozen=True, slots=True, eq=False)
class Action:
    name: str
    id: int  # 0 if the P4Info doesn't have it
    params: tuple[Param, ...]
    body: tuple[Statement, ...]


@dataclass(frozen=True, slots=True)
class Key:
    id: int
    name: str
    width: int
    kind: MatchKind
    var: Var
    mask: int  # the bits of `var` that count

    @property
    def wildcard(self) -> tuple[int, int]:
        """What an entry has for a key that it leaves out."""
        return 0, (1 << self.width) - 1 if self.kind is MatchKind.RANGE else 0


@dataclass(frozen=True, slots=True, eq=False)
class Table:
    name: str
    id: int  # 0 for one that the compiler made up
    keys: tuple[Key, ...]
    actions: Mapping[str, Action]
    next: Mapping[str, str | None]  # by action, or by "__HIT__" and "__MISS__"
    default: Entry
    entries: tuple[Entry, ...] = ()  # the program's own
    constant: bool = False
    constant_default: bool = False
    indirect: bool = False  # its actions come from an action profile
    meter: Var | None = None  # gets the colour of a direct meter
    alias: str = ""

    @property
    def prioritised(self) -> bool:
        return any(key.kind not in (MatchKind.EXACT, MatchKind.LPM) for key in self.keys)

    @property
    def hidden(self) -> bool:
        """Whether the compiler made it up, to run an action or a switch statement."""
        return not self.id and (self.constant or not self.keys)

    def after(self, action: str, hit: bool) -> str | None:
        """The table or conditional that comes next."""
        outcome = "__HIT__" if hit else "__MISS__"
        return self.next[outcome] if outcome in self.next else self.next.get(action, self.next.get(""))


@dataclass(frozen=True, slots=True)
class Conditional:
    condition: Expr
    then: str | None
    otherwise: str | None


@dataclass(frozen=True, slots=True)
class Checksum:
    target: Var
    condition: Expr
    inputs: tuple[tuple[Expr, int], ...] | None  # of csum16, with their widths; None for another algorithm
    payload: bool
    verify: bool
    update: bool


@dataclass(frozen=True, slots=True, eq=False)
class Program:
    name: str
    headers: Mapping[str, Header]
    stacks: Mapping[str, tuple[str, ...]]
    states: Mapping[str, State]
    start: str | None
    ingress: str | None
    egress: str | None
    tables: Mapping[str, Table]
    conditionals: Mapping[str, Conditional]
    actions: tuple[Action, ...]
    deparsing: tuple[Statement, ...]
    emitted: tuple[str, ...]
    checksums: tuple[Checksum, ...]
    field_lists: Mapping[int, tuple[Var, ...]]  # what a clone keeps
    errors: Mapping[str, int]
    measured: frozenset[Var]  # queue depths and times
    raw: Mapping[str, Any] = field(repr=False)

    def is_like(self, other: Program) -> bool:
        """Whether the two were read from the same JSON, with the same names and ids."""

        def declared(program: Program) -> object:
            tables = [(one.id, one.keys, one.constant) for one in program.tables.values()]
            return tables, [(one.id, one.params) for one in program.actions]

        return self is other or (self.raw == other.raw and declared(self) == declared(other))

    def last_of(self, stack: str, count: int, name: str) -> Var | None:
        """A field of the last of a stack's first `count` headers."""
        fields = self.headers[self.stacks[stack][count - 1]].fields if count else ()
        return next((var for var in fields if var.name == name), None)
