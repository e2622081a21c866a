"""Makes the graph of all that simple_switch does with a program: parser, ingress, replication and egress."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache

from veriproxy.p4 import code
from veriproxy.p4.code import Assign, Expr, Op, Opaque, Statement, Var, valid
from veriproxy.p4.engine.graph import PORT, RESHAPED, Kind, Node, rewritten
from veriproxy.p4.engine.layout import statements_of
from veriproxy.p4.program import Program, Table

_USUAL_TTL = 64
_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")


@dataclass(frozen=True, slots=True)
class Shape:
    """What decides where the next switch finds the fields that steer."""

    headers: frozenset[str] = frozenset()  # by being there or not
    fields: frozenset[Var] = frozenset()  # by their values


def assign(target: Var, expr: Expr, then: Node) -> Node:
    return Node(Kind.DO, (then,), expr, target)


def assign_all(pairs: Iterable[tuple[Var, Expr]], then: Node) -> Node:
    for target, expr in reversed(list(pairs)):
        then = assign(target, expr, then)
    return then


def branch(condition: Expr, then: Node, otherwise: Node, parsing: bool = False) -> Node:
    return Node(Kind.IF, (then, otherwise), condition, parsing=parsing)


def give_up(what: str) -> Node:
    return Node(Kind.GIVE_UP, text=what)


def written_by(program: Program, statements: Iterable[Statement]) -> list[Var]:
    found: list[Var] = []
    for one in statements:
        if isinstance(one, Assign):
            found.append(one.target)
        elif isinstance(one, code.SetValid | code.CopyHeader):
            name = one.header if isinstance(one, code.SetValid) else one.target
            emptied = isinstance(one, code.SetValid) and not one.valid
            found += [valid(name), *(() if emptied else program.headers[name].fields)]
    return list(dict.fromkeys(found))


class Lowering:
    """Each method takes the node that comes after its part, and returns the part's first."""

    def __init__(self, program: Program, shape: Shape, ttls: Sequence[Var], expiry: bool = False) -> None:
        """Without `expiry`, a test for a TTL's end finds it alive."""
        self.program, self.shape = program, shape
        self.written = written_by(program, statements_of(program))
        self._ttls = ttls
        sets = {
            one.target
            for one in statements_of(program)
            if isinstance(one, Assign) and not self._counts_down(one)
        }
        self._expiring = [var for var in ttls if var not in sets and not expiry]
        self.assumed_alive = False
        self._drop = Node(Kind.DROP)
        self._unknown = {*program.measured, code.PACKET_LENGTH}
        self._unknown.update([code.CHECKSUM_ERROR] if any(one.verify for one in program.checksums) else [])

    def _counts_down(self, statement: Assign) -> bool:
        var, value = statement.target, statement.value
        steps = (Op("+", (var, 0xFF)), Op("-", (var, 1)), Op("+", (var, -1)))
        forms = (
            *steps,
            *(Op(mask, (step, bits)) for step in steps for mask, bits in (("&", 0xFF), ("usat_cast", 8))),
        )
        return var in self._ttls and value in forms

    def _guard(self, var: Var) -> Expr:
        header = self.program.headers.get(var.header)
        return valid(var.header) if header and not header.metadata and var != valid(var.header) else 1

    def expr(self, expr: Expr) -> Expr:
        """A field of an invalid header has no value that one can rely on."""

        def leaf(one: Expr) -> Expr:
            if isinstance(one, code.Last | code.Lookahead) or one in self._unknown:
                return Opaque()
            return (
                Op("?", (guard, one, Opaque()))
                if isinstance(one, Var) and (guard := self._guard(one)) != 1
                else one
            )

        return rewritten(self._unexpired(expr), leaf)

    def _unexpired(self, expr: Expr) -> Expr:
        """As for OpenFlow, invariants ignore a TTL's expiry."""
        if not isinstance(expr, Op):
            return expr
        if expr.name in _COMPARISONS and any(one in (0, 1) for one in expr.operands):
            self.assumed_alive |= any(one in self._expiring for one in expr.operands)
            operands = (
                _USUAL_TTL if one in self._expiring else self._unexpired(one) for one in expr.operands
            )
            return Op(expr.name, tuple(operands))
        return Op(expr.name, tuple(map(self._unexpired, expr.operands)))

    def statement(self, one: Statement, then: Node) -> Node:
        match one:
            case Assign(target, value):
                changed = assign(RESHAPED, 1, then) if target in self.shape.fields else then
                value = Opaque() if self._counts_down(one) else self.expr(value)
                return branch(self._guard(target), assign(target, value, changed), then)
            case code.SetValid(header, on):
                fields = self.program.headers[header].fields if on else ()
                changed = assign_all(
                    [(valid(header), int(on)), *((var, 0) for var in fields)], self._reshape(header, then)
                )
                return branch(valid(header), then, changed) if on else branch(valid(header), changed, then)
            case code.CopyHeader(target_header, source):
                to, of = (
                    (valid(name), *self.program.headers[name].fields) for name in (target_header, source)
                )
                return assign_all(zip(to, of, strict=False), self._reshape(target_header, then))
            case code.Unsupported(what):
                return give_up(what)
        return give_up("a parser's statement outside the parser")

    def _reshape(self, header: str, then: Node) -> Node:
        return assign(RESHAPED, 1, then) if header in self.shape.headers else then

    def body(self, statements: Sequence[Statement], then: Node, end: Node) -> Node:
        """After an exit, the action runs on, and `end` follows it."""
        exited: list[Node] = [end] * (len(statements) + 1)
        plain: list[Node] = [then] * (len(statements) + 1)
        exits = any(isinstance(one, code.Exit) for one in statements)
        for nodes in (exited, plain) if exits else (plain,):
            for at, one in reversed(list(enumerate(statements))):
                if isinstance(one, code.Jump):
                    nodes[at] = branch(self.expr(one.unless), nodes[at + 1], nodes[one.to])
                else:
                    nodes[at] = (
                        exited[at + 1] if isinstance(one, code.Exit) else self.statement(one, nodes[at + 1])
                    )
        return plain[0]

    def control(self, start: str | None, end: Node) -> Node:
        @cache
        def node(name: str | None) -> Node:
            if name is None:
                return end
            if conditional := self.program.conditionals.get(name):
                return branch(
                    self.expr(conditional.condition), node(conditional.then), node(conditional.otherwise)
                )
            return self._table(self.program.tables[name], node, end)

        return node(start)

    def _table(self, table: Table, node: Callable[[str | None], Node], end: Node) -> Node:
        def way(action: str, hit: bool) -> Node:
            if not action:
                return give_up(f"the action profile of {table.name}") if hit else node(table.after("", False))
            first = self.body(table.actions[action].body, node(table.after(action, hit)), end)
            return assign(table.meter, Opaque(0, 3), first) if hit and table.meter else first

        if not table.keys and table.constant_default and not table.default.params:
            return way(table.default.action, False)
        defaults = [table.default.action, *(() if table.constant_default else table.actions)]
        hits = [*table.actions, *([""] if table.indirect else [])] if table.keys else []
        outcomes = (*((one, False) for one in dict.fromkeys(defaults)), *((one, True) for one in hits))
        apply = Node(
            Kind.APPLY,
            tuple(way(*outcome) for outcome in outcomes),
            table=table,
            outcomes=outcomes,
            guards=tuple(self._guard(key.var) for key in table.keys),
        )
        return assign_all(((key.var, Opaque()) for key in table.keys if key.var in self._unknown), apply)

    def switch(self, send: Node) -> Node:
        """From the parser's end."""
        program = self.program
        send = self.body(program.deparsing, send, send)
        for checksum in (one for one in program.checksums if one.update):
            send = branch(
                self.expr(checksum.condition), self.statement(Assign(checksum.target, Opaque()), send), send
            )
        last = self._egress(send, lambda rest: give_up("a clone of a clone"))
        egress = self._egress(send, lambda rest: self._clones(code.EGRESS_CLONE, [], last, rest))
        unicast = assign_all([(code.INSTANCE_TYPE, 0), (PORT, code.EGRESS_SPEC)], egress)
        multicast = Node(
            Kind.MULTICAST,
            (assign(code.INSTANCE_TYPE, code.REPLICATION, egress), Node(Kind.MISS)),
            target=code.MCAST_GRP,
        )
        manager = branch(code.MCAST_GRP, multicast, self._unless_dropped(unicast))
        saved = [(var, Var("$saved", str(var), var.width)) for var in self.written if var.header != "$"]
        saved += [
            (table.meter, Var("$saved", str(table.meter), 32))
            for table in program.tables.values()
            if table.meter
        ]
        cloning = self._clones(code.INGRESS_CLONE, saved, egress, manager)
        ingress = self.control(program.ingress, self._ended(cloning, manager))
        return assign_all(((copy, var) for var, copy in saved), ingress)

    def _unless_dropped(self, then: Node) -> Node:
        return branch(Op("==", (code.EGRESS_SPEC, code.DROP_PORT)), self._drop, then)

    def _ended(self, cloning: Node, rest: Node) -> Node:
        return branch(
            code.AGAIN, give_up("resubmit or recirculate"), branch(code.CLONE_SESSION, cloning, rest)
        )

    def _egress(self, send: Node, cloning: Callable[[Node], Node]) -> Node:
        rest = self._unless_dropped(send)
        control = self.control(self.program.egress, self._ended(cloning(rest), rest))
        start: list[tuple[Var, Expr]] = [
            (code.EGRESS_PORT, PORT),
            (code.EGRESS_SPEC, 0),
            (code.CLONE_SESSION, 0),
        ]
        return Node(Kind.CUT, (assign_all(start, control),))

    def _clones(self, kind: int, saved: Sequence[tuple[Var, Var]], egress: Node, rest: Node) -> Node:
        """An ingress clone is the packet as it was parsed. An egress clone keeps the headers alone."""
        metadata = [
            var for header in self.program.headers.values() if header.metadata for var in header.fields
        ]
        reset: Sequence[tuple[Var, Expr]] = (
            saved if kind == code.INGRESS_CLONE else [(var, 0) for var in metadata]
        )
        rest = Node(Kind.CUT, (rest,))

        def cloning(kept: Sequence[Var]) -> Node:
            pairs = [pair for pair in reset if pair[0] not in (*kept, code.EGRESS_RID, *self._unknown)]
            replica = assign_all([*pairs, (code.INSTANCE_TYPE, kind)], egress)
            return Node(Kind.CLONE, (replica, rest), target=code.CLONE_SESSION)

        node = cloning(())
        for id_, kept in self.program.field_lists.items():
            node = branch(Op("==", (code.CLONE_LIST, id_)), cloning(kept), node)
        return node
