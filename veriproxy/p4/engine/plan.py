"""Works out, for all of a network's programs together, what steers a packet and where it is kept."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from veriproxy.model.cover import deep_recursion
from veriproxy.p4 import code
from veriproxy.p4.code import Expr, Op, Opaque, Var, valid
from veriproxy.p4.engine import layout as places
from veriproxy.p4.engine.graph import ARRIVAL, RESHAPED, Kind, Node, folded, ordered, pruned
from veriproxy.p4.engine.layout import Bits, Layout, WireBit, statements_of
from veriproxy.p4.engine.lowering import Lowering, Shape, assign, branch, give_up, written_by
from veriproxy.p4.engine.parsing import followers
from veriproxy.p4.engine.unrolling import Checking, Reading, TooLarge
from veriproxy.p4.program import Program

FIRST_TABLE, EMPTY_TABLE = 2, 253  # of the engine's; the first two are for a packet's arrival
_LOOKUPS = (Kind.APPLY, Kind.MULTICAST, Kind.CLONE)


@dataclass(frozen=True, slots=True, eq=False)
class Plan:
    """One program, ready to be compiled for any switch that runs it."""

    start: Node
    homes: Mapping[Var, Bits]  # a field that has none is unknown wherever a table of the engine starts
    on_wire: frozenset[Var]  # the fields of headers
    tables: Mapping[Node, int] = field(default_factory=dict)  # the nodes at which one may start, in order
    blurred: Bits = ()  # standard fields that steer nothing, and that it rewrites in ways that can't be known
    steady: frozenset[Var] = frozenset()  # fields that no switch changes
    cache: dict[Node, dict[object, Any]] = field(default_factory=dict)  # the compiler's, while it loads


class Planner:
    def __init__(
        self, programs: Sequence[Program], link_ports: Collection[int], expiry: bool = False
    ) -> None:
        self._expiry = expiry
        self.assumed_alive = False  # whether a program's test for a TTL's end was left out
        self.layout = Layout(programs)
        self._programs, self._link_ports = programs, sorted(link_ports)
        self._written = {program: written_by(program, statements_of(program)) for program in programs}
        self._followers = {program: followers(program) for program in programs}
        self._mixed = any(_parser_of(one) != _parser_of(programs[0]) for one in programs)
        self._steering: set[WireBit] = set()
        self._selecting: set[WireBit] = set()
        self._needed: dict[Program, set[str]] = {program: set() for program in programs}
        with deep_recursion():
            self._settle()
            self._blurred = {program: self._observe(program) for program in programs}
            graphs = self._settle()
        nodes = (node for start in graphs.values() for node in ordered(start))
        self._reshapes = any(node.kind is Kind.SEND and node.expr for node in nodes)
        self.plans = {program: self._plan(program, graphs[program]) for program in programs}

    def _settle(self) -> dict[Program, Node]:
        """What steers in one switch has to be followed through those before it."""
        while True:
            before = self._progress()
            graphs = {
                one: pruned(self._graph(one), self._fields(one, self._steering)) for one in self._programs
            }
            for program, start in graphs.items():
                self._learn(program, start)
            if self._progress() == before:
                return graphs

    def _progress(self) -> int:
        return len(self._steering) + len(self._selecting) + sum(map(len, self._needed.values()))

    def _on_wire(self, program: Program) -> frozenset[Var]:
        return frozenset(var for owner, var in self.layout.fields() if owner is program)

    def _fields(self, program: Program, bits: set[WireBit]) -> frozenset[Var]:
        own = self._on_wire(program)
        return frozenset(var for var in own if not bits.isdisjoint(self.layout.wire_bits(program, var)))

    def _learn(self, program: Program, start: Node) -> None:
        for var in (one for one in start.live if isinstance(one, Var)):
            self._steering.update(self.layout.wire_bits(program, var))
        for node in ordered(start):
            for var in (one for one in node.live if isinstance(one, Var)):
                self._needed[program].update(
                    [var.header] if self.layout.wire_name(program, var.header) else []
                )
        parser = pruned(self._parser_alone(program, self._shape(program).headers), frozenset())
        needed, after = self._needed[program], self._followers[program]
        sizing = (var for var in _lengths(program) if self._mixed or after.get(var.header, set()) & needed)
        for var in (one for one in (*parser.live, *sizing) if isinstance(one, Var)):
            self._selecting.update(self.layout.wire_bits(program, var))

    def _shape(self, program: Program) -> Shape:
        layout, fields = self.layout, self._fields(program, self._selecting)
        wanted = {
            layout.wire_name(one, name)
            for one in self._programs
            for name in self._up_to(one, self._needed[one])
        }
        if wanted <= layout.wire_names(program):
            own = {name for name in program.headers if layout.wire_name(program, name) in wanted}
            return Shape(self._up_to(program, own), fields)
        # Another program steers by a header that this one lacks, and whose bytes may be any of its own.
        standard = {protocol for one in self._programs for protocol in layout.standard[one]}
        strange = wanted - layout.wire_names(program) - standard
        for var in self._written[program]:
            name = layout.wire_name(program, var.header)
            fields |= {var} if name and name not in wanted and (strange or name not in standard) else set()
        return Shape(frozenset(program.headers), fields)

    def _up_to(self, program: Program, needed: set[str]) -> frozenset[str]:
        """Some headers, and all that can come before one of them."""
        headers, after, size = set(needed), self._followers[program], -1
        while len(headers) > size:
            size = len(headers)
            last = max((at for at, name in enumerate(program.emitted) if name in headers), default=0)
            headers |= {*program.emitted[:last], *(name for name in after if after[name] & headers)}
        return frozenset(headers)

    def _lowering(self, program: Program, shape: Shape) -> Lowering:
        ttl = list(places.bits_of("nw_ttl"))[::-1]
        own = self._on_wire(program)
        ttls = [var for var in own if self.layout.placed(program, var) == ttl]
        return Lowering(program, shape, ttls, self._expiry)

    def _graph(self, program: Program) -> Node:
        lowering = self._lowering(program, self._shape(program))
        try:
            start = Reading(lowering, lowering.switch(self._sending(lowering))).start()
        except (TooLarge, RecursionError) as error:
            return give_up(str(error) if isinstance(error, TooLarge) else "so long a program")
        self.assumed_alive |= lowering.assumed_alive
        return self._started(program, start)

    def _started(self, program: Program, start: Node) -> Node:
        if code.INGRESS_PORT in self._written[program]:
            start = assign(code.INGRESS_PORT, ARRIVAL, start)
        followed = {
            RESHAPED,
            code.AGAIN,
            code.CLONE_SESSION,
            code.CLONE_LIST,
            code.MCAST_GRP,
            code.EGRESS_SPEC,
        }
        for name, header in program.headers.items():
            followed.update(header.fields if header.metadata else [valid(name)])
        return folded(start, followed - {code.INGRESS_PORT, code.EGRESS_RID})

    def _sending(self, lowering: Lowering) -> Node:
        program, send = lowering.program, Node(Kind.SEND)
        ethernet = self.layout.standard[program].get("ethernet")
        different = Node(Kind.SEND, expr=2)
        if ethernet in program.emitted:
            first: Expr = valid(ethernet)
            for name in program.emitted[: program.emitted.index(ethernet)]:
                first = Op("and", (first, Op("not", (valid(name),))))
            different = branch(first, Node(Kind.SEND, expr=1), different, True)
        checked = different if self._mixed else send
        used = (part for state in program.states.values() for part in _expressions(state.body, state.key))
        by_port = any(code.INGRESS_PORT in code.parts_of(expr) for expr in used)
        for port in () if self._mixed else self._link_ports if by_port else [0]:
            checked = Checking(lowering, port, checked, different).start()
        return branch(RESHAPED, Node(Kind.CUT, (checked,), 1), send)

    def _parser_alone(self, program: Program, headers: Collection[str]) -> Node:
        """A graph that depends on which of some headers the parser finds, and drops what has none."""
        end = Node(Kind.DROP)
        for name in sorted(headers):
            end = branch(valid(name), branch(Opaque(), Node(Kind.SEND), end, True), end, True)
        try:
            return self._started(program, Reading(self._lowering(program, Shape()), end).start())
        except (TooLarge, RecursionError):
            return Node(Kind.SEND)

    def finding(self, program: Program, header: str) -> Plan:
        """A plan that sends just the packets in which the parser finds a header."""
        with deep_recursion():
            start = pruned(self._parser_alone(program, [header]), frozenset())
        return Plan(start, self._homes(program, start, ()), self._on_wire(program))

    def _observe(self, program: Program) -> list[Var]:
        """Follows the rewrites of standard fields, but for those it returns, which would bring doubt."""
        graph, steering = self._graph(program), self._fields(program, self._steering)
        doubts, blurred = _doubts(pruned(graph, steering)), []
        for var in self._written[program]:
            if self.layout.is_standard(program, var) and var not in steering:
                if _doubts(pruned(graph, steering | {var})) > doubts:
                    blurred.append(var)
                else:
                    self._steering.update(self.layout.wire_bits(program, var))
        return blurred

    def _homes(self, program: Program, start: Node, stops: Collection[Node]) -> dict[Var, Bits]:
        homes = {
            ARRIVAL if code.INGRESS_PORT in self._written[program] else code.INGRESS_PORT: places.ARRIVAL
        }
        used = {var for node in ordered(start) for var in node.live if isinstance(var, Var)}
        kept = {var for node in stops for var in node.live}
        keys = {key.var for node in stops if node.table for key in node.table.keys}
        free = places.REGISTERS
        for var in sorted(used - homes.keys(), key=lambda var: (var not in keys, var.width, var)):
            if self.layout.wire_bits(program, var):
                homes |= {var: bits} if (bits := self.layout.place(program, var)) else {}
            elif var in kept and var.width <= len(free):
                homes[var], free = tuple(free[: var.width][::-1]), free[var.width :]
        return homes

    def _plan(self, program: Program, start: Node) -> Plan:
        nodes = [node for node in reversed(ordered(start)) if all(isinstance(one, Var) for one in node.live)]
        stops = [node for node in nodes if node.kind in (*_LOOKUPS, Kind.CUT, Kind.SEND)]
        room = EMPTY_TABLE - FIRST_TABLE - len(stops)
        if room < 0:
            return Plan(give_up("a program with so many tables"), {}, frozenset())
        branches = [node for node in nodes if node.kind is Kind.IF and not node.parsing]
        chosen = {*stops, *(branches[:: len(branches) // room + 1] if room else ())}
        homes = self._homes(program, start, chosen)
        followed = {bit for owner, var in self._all_followed() for bit in self.layout.placed(owner, var)}
        blurred = {bit for var in self._blurred[program] for bit in self.layout.placed(program, var)}
        changed = {
            bit
            for one in self._programs
            for var in self._written[one]
            for bit in self.layout.placed(one, var)
        }
        return Plan(
            start,
            homes,
            self._on_wire(program),
            {node: table for table, node in enumerate((one for one in nodes if one in chosen), FIRST_TABLE)},
            tuple(bit for bit in blurred - followed if bit is not None),
            frozenset(
                var
                for var, bits in homes.items()
                if not self._reshapes and self.layout.wire_bits(program, var) and changed.isdisjoint(bits)
            ),
        )

    def _all_followed(self) -> Iterator[tuple[Program, Var]]:
        return ((program, var) for program in self._programs for var in self._fields(program, self._steering))


def _parser_of(program: Program) -> object:
    headers = {name: header for name, header in program.headers.items() if not header.metadata}
    return program.start, program.states, headers


def _lengths(program: Program) -> set[Var]:
    """The fields that may decide how many bytes the parser takes or skips."""
    body = [one for state in program.states.values() for one in state.body]
    exprs = [one.bits for one in body if isinstance(one, code.Advance)]
    exprs += [one.length for one in body if isinstance(one, code.Extract) and one.length]
    found: set[Var] = set()
    for expr in exprs:
        for var in {one for one in code.parts_of(expr) if isinstance(one, Var)} - found:
            found.add(var)
            exprs += [one.value for one in body if isinstance(one, code.Assign) and one.target == var]
    return found


def _expressions(body: Sequence[code.Statement], key: Sequence[tuple[Expr, int]]) -> Iterator[Expr]:
    yield from (expr for expr, _ in key)
    for one in body:
        yield from (
            [one.value]
            if isinstance(one, code.Assign)
            else [one.condition]
            if isinstance(one, code.Verify)
            else []
        )


def _doubts(start: Node) -> int:
    """How often a graph takes a value that can't be known, other than from an invalid header."""

    def count(expr: Expr) -> int:
        if isinstance(expr, Op):
            guarded = expr.name == "?" and isinstance(expr.operands[1], Var) and expr.operands[2] == Opaque()
            return 0 if guarded else sum(map(count, expr.operands))
        return isinstance(expr, Opaque)

    return sum(count(node.expr) + bool(node.table and node.table.indirect) for node in ordered(start))
