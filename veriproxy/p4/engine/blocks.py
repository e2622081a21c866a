"""Runs the code from one table of the engine to the next, symbolically, for every way that it can go.

A run replays the choices of the one before it, but for the last, so the cases come depth first.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache

from veriproxy._native import Set
from veriproxy.model import actions
from veriproxy.model.cover import deep_recursion
from veriproxy.model.fields import from_cube, to_cube
from veriproxy.model.slots import pack_actions
from veriproxy.model.topology import ReservedPort
from veriproxy.model.valid import EVERYTHING, NOTHING
from veriproxy.p4 import code
from veriproxy.p4.code import Expr, Var
from veriproxy.p4.engine import bits, layout, slots
from veriproxy.p4.engine.bits import Bit, Given, Vector
from veriproxy.p4.engine.graph import PORT, Kind, Node
from veriproxy.p4.engine.plan import EMPTY_TABLE, Plan
from veriproxy.p4.interpreter import OPERATORS, UNKNOWN

_MAX_CASES, _FEW_CASES = 4096, 32
_MAX_SPLITS = 9  # of one field's arithmetic; the bits that are left over become unknown
_MAX_WIDE_SPLITS = 4  # of a field of more bits than that, since a packet that loops would count through them
_ARRIVAL_MASK, _ORACLE_MASK = layout.mask_of(layout.ARRIVAL), layout.mask_of(layout.ORACLES)
_TO_CONTROLLER = pack_actions((actions.Output(ReservedPort.CONTROLLER, 0xFFFF),))
_BLURS: Sequence[Sequence[int]] = ((), layout.BEYOND_ETHERNET, (*layout.ETHERNET, *layout.BEYOND_ETHERNET))


class Start(Enum):
    ARRIVAL = auto()  # all but the packet is zero
    DECISION = auto()  # a table of its own, whose rules can tell the cases apart
    ENTRY = auto()  # each case multiplies the entry's rules, so it stops at the first decision
    REPLICA = auto()  # there can be only one case


@dataclass(frozen=True, slots=True)
class Case:
    headers: Set
    outranked: Set  # `headers`, and some that earlier cases take: a shorter match for a rule below theirs
    template: slots.Template
    then: Node | None  # the node whose table it goes on to
    port: int | None  # that it sends to; UNSET for one that the switch lacks


class _Undecided(Exception):
    """The run may not split here."""


class Blocks:
    """Of the switches with one program and the same ports."""

    def __init__(
        self,
        plan: Plan,
        ports: Collection[int] = (),
        linked: Collection[int] = (),
        cpu_port: int | None = None,
    ) -> None:
        """`linked` are the ports that lead to other switches. With no `ports`, packets may arrive at any."""
        self.plan, self.linked, self.cpu_port = plan, linked, cpu_port
        self.ports = sorted({*ports, *([] if cpu_port is None else [cpu_port])})
        self._cases: dict[object, list[Case]] = {}
        self.counts: dict[Set, int] = {}
        self.arrivals = NOTHING if ports else EVERYTHING
        for port in (*self.ports, 0, ReservedPort.CONTROLLER):  # an egress clone has port 0
            ones = (position for at, position in enumerate(layout.ARRIVAL) if port >> at & 1)
            self.arrivals |= Set(to_cube(layout.mask_of(ones), _ARRIVAL_MASK))

    def cases(
        self, node: Node, start: Start, given: Mapping[int, int] = {}, values: Mapping[Var, int] = {}
    ) -> list[Case]:
        """Raises Needs for a parameter that isn't `given`. Past a limit, the one case has an unknown fate."""
        key = node, start, *given.items(), *values.items()
        if key not in self._cases:
            if len(self._cases) > _MAX_CASES:
                self._cases.clear()
            with deep_recursion():
                self._cases[key] = self._find(node, start, given, values)
        return self._cases[key]

    def _find(
        self, node: Node, start: Start, given: Mapping[int, int], values: Mapping[Var, int]
    ) -> list[Case]:
        limit = _MAX_CASES if start in (Start.ARRIVAL, Start.DECISION) else 2 * _FEW_CASES
        for exact in (True, False):
            found, size = [], 0
            for case in self._explore(node, start, given, values, exact):
                found.append(case)
                size += bits.cube_count(case.headers if start is Start.ENTRY else case.outranked, self.counts)
                if size > limit:
                    break
            else:
                return found
        return [Case(EVERYTHING, EVERYTHING, (slots.give_up("code with so many cases"),), None, None)]

    def _explore(
        self, node: Node, start: Start, given: Mapping[int, int], values: Mapping[Var, int], exact: bool
    ) -> Iterator[Case]:
        script: list[bool] = []
        for count in range(_MAX_CASES + 1):
            run = _Run(self, start, given, script, exact)
            run.values |= {var: bits.sized(bits.vector(value), var.width) for var, value in values.items()}
            yield run.follow(node, hurried=count >= _FEW_CASES or start in (Start.ENTRY, Start.REPLICA))
            while script and script[-1]:
                script.pop()
            if not script:
                return
            script[-1] = True


class _Run:
    def __init__(
        self, blocks: Blocks, start: Start, given: Mapping[int, int], script: list[bool], exact: bool
    ):
        self._blocks, self._plan, self._start, self._given = blocks, blocks.plan, start, given
        self._script, self._made, self._exact = script, 0, exact
        self._headers = self._outranked = EVERYTHING
        self._oracles = iter(layout.ORACLES)
        self._may_split = start is not Start.REPLICA
        self.values: dict[Var, Vector] = {}

    def follow(self, first: Node, hurried: bool) -> Case:
        """A `hurried` run stops at the first decision beyond its script that can have a table."""
        node, may_split, tables = first, self._may_split, self._plan.tables
        cut: tuple[Node, dict[Var, Vector]] | None = None
        while True:
            own = node is first and self._start is Start.DECISION
            can_stop = node in tables and not own
            self._may_split = may_split and not (can_stop and hurried and self._made == len(self._script))
            try:
                if node.kind is Kind.DO:
                    self.values[node.target] = bits.sized(
                        bits.vector(self._value(node.expr)), node.target.width
                    )
                elif node.kind is Kind.IF:
                    node = node.next[not self._holds(node.expr)]
                    continue
                elif node.kind is Kind.CUT and (own or not node.expr):
                    cut = cut or (node, dict(self.values))
                else:
                    return self._end(node, may_split)
                node = node.next[0]
            except _Undecided:
                self._may_split = may_split
                if can_stop:
                    return self._go_to(node)
                if self._start is Start.REPLICA and cut:
                    node, self.values = cut
                    return self._go_to(node)
                return self._case((slots.give_up("code with so many unknown values"),))

    def _end(self, node: Node, may_split: bool) -> Case:
        if node.kind is Kind.SEND:
            port = bits.constant((*self._read(PORT), 0))
            if not isinstance(port, int):
                known = (one for one in (*self._blocks.ports, 0) if self._decide(self._equals(port, one)))
                port = next(known, ReservedPort.UNSET)
            self._may_split = may_split
            return self._send(node, port)
        self._may_split = may_split
        if node.kind is Kind.GIVE_UP:
            return self._case((slots.give_up(node.text),))
        if node.kind in (Kind.DROP, Kind.MISS):
            return self._case((slots.go_to(EMPTY_TABLE),) if node.kind is Kind.MISS else ())
        keys = (
            [key.var for key in node.table.keys]
            if node.table
            else [node.target] * (node.kind is not Kind.CUT)
        )
        for var in (*keys, *node.guards):
            if isinstance(var, Var) and var not in self._plan.homes:
                return self._case((slots.give_up(f"a table on {var}, for which the header has no room"),))
        return self._go_to(node)

    def _equals(self, value: Vector, port: int) -> Bit:
        return bits.operate("==", value, port)[0]

    def _send(self, node: Node, port: int) -> Case:
        if not port and port not in self._blocks.ports:  # no action has set egress_spec
            return self._case((slots.go_to(EMPTY_TABLE),))
        if node.expr and port in self._blocks.linked:
            return self._case((slots.give_up("sending headers that the next parser would take for others"),))
        written = self._flush(node.live - {PORT})
        written |= dict.fromkeys(
            (*self._plan.blurred, *_BLURS[node.expr if isinstance(node.expr, int) else 0])
        )
        output = _TO_CONTROLLER if port == self._blocks.cpu_port else slots.send(port)
        return self._case((*slots.writes(written), output), port=port)

    def _go_to(self, node: Node) -> Case:
        written = self._flush(node.live) | dict.fromkeys(
            layout.ORACLES if self._start is Start.ARRIVAL else ()
        )
        return self._case((*slots.writes(written), slots.go_to(self._plan.tables[node])), node)

    def _case(self, template: slots.Template, then: Node | None = None, port: int | None = None) -> Case:
        return Case(self._headers, self._outranked, template, then, port)

    def _flush(self, live: Collection[object]) -> dict[int, Bit]:
        written: dict[int, Bit] = {}
        for var, value in self.values.items():
            if var in live and var in self._plan.homes:
                most = self._made + (_MAX_SPLITS if var.width <= _MAX_SPLITS else _MAX_WIDE_SPLITS)
                for position, old, bit in zip(self._plan.homes[var], self._at_start(var), value, strict=True):
                    if bit != old:
                        written[position] = self._simple(bit, self._made < most)
        return written

    def _simple(self, bit: Bit, may_split: bool) -> Bit:
        """A constant or another bit as it stands, which is all that the engine can write."""
        if isinstance(bit, Set):
            bit = bits.plain(bit.given(self._headers.bound()))
        if not isinstance(bit, Set) or bit in bits.POSITIONS:
            return bit
        return int(self._decide(bit)) if may_split and self._exact and self._may_split else None

    def _at_start(self, var: Var) -> Vector:
        home = self._plan.homes.get(var)
        if self._start is Start.ARRIVAL and var not in self._plan.on_wire and home != layout.ARRIVAL:
            return (0,) * var.width
        return tuple(map(bits.literal, home)) if home else (None,) * var.width

    def _read(self, var: Var) -> Vector:
        return self.values[var] if var in self.values else self._at_start(var)

    def _holds(self, expr: Expr) -> bool:
        return self._decide(bits.nonzero(bits.vector(self._value(expr))))

    def _decide(self, bit: Bit) -> bool:
        if isinstance(bit, Given):
            raise bits.Needs(bit.param)
        if isinstance(bit, int):
            return bool(bit)
        if bit is None:
            if not self._may_split or (oracle := next(self._oracles, None)) is None:
                raise _Undecided
            bit = bits.literal(oracle)
        blocks = self._blocks
        possible = self._headers & blocks.arrivals
        if not possible & bit or not possible - bit:
            return bool(possible & bit)
        if not self._may_split:
            raise _Undecided
        sides = {True: bit, False: EVERYTHING - bit}
        if bits.cube_count(bit, blocks.counts) > _FEW_CASES and from_cube(bit.support())[1] & _ARRIVAL_MASK:
            sides = {truth: side & blocks.arrivals for truth, side in sides.items()}
        first = min(sides, key=lambda truth: bits.cube_count(sides[truth], blocks.counts))
        if self._made == len(self._script):
            self._script.append(False)
        second, self._made = self._script[self._made], self._made + 1
        self._headers &= sides[first != second]
        self._outranked &= EVERYTHING if second else sides[first]
        return first != second

    def _value(self, expr: Expr) -> int | Vector:
        match expr:
            case int():
                return expr
            case Var():
                return bits.constant((*self._read(expr), 0))
            case code.Argument(index, width):
                return (
                    self._given[index]
                    if index in self._given
                    else (*(Given(index, at) for at in range(width)), 0)
                )
            case code.Opaque(base, count):
                low, many = self._value(base), self._value(count)
                for one in (*bits.vector(low), *bits.vector(many)):
                    if isinstance(one, Given):
                        raise bits.Needs(one.param)
                return (
                    bits.constant(bits.one_of(low, many))
                    if isinstance(low, int) and isinstance(many, int)
                    else bits.ANY
                )
            case code.Op("?", (condition, then, otherwise)):
                return self._value(then if self._holds(condition) else otherwise)
            case code.Op("and" | "or" as name, (left, right)):
                return int(self._holds(right) if self._holds(left) == (name == "and") else name == "or")
            case code.Op(name, operands):
                return self._operate(name, [self._value(one) for one in operands])
        return bits.ANY

    def _operate(self, name: str, values: list[int | Vector]) -> int | Vector:
        if all(isinstance(one, int) for one in values):
            return bits.ANY if (result := OPERATORS[name](*values)) is UNKNOWN else int(result)
        if name == "not":
            return bits.constant((bits.negation(bits.nonzero(bits.vector(values[0]))), 0))
        return bits.constant(bits.operate("^", values[0], -1) if name == "~" else bits.operate(name, *values))


@lru_cache(maxsize=64)
def blocks_for(plan: Plan, ports: frozenset[int], linked: frozenset[int], cpu_port: int | None) -> Blocks:
    return Blocks(plan, ports, linked, cpu_port)


def asks_oracles(cases: Sequence[Case]) -> bool:
    return any(from_cube(case.headers.support())[1] & _ORACLE_MASK for case in cases)
