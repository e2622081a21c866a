"""Unrolls a parser into the graph: once to read a packet, and once more to check what a switch sends.

Each header has bits of its own in the engine, wherever it lies in the frame. That holds at the next switch
only if its parser finds the headers that this one emitted. Where it doesn't, the fate is unknown.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

from veriproxy.p4 import code
from veriproxy.p4.code import Expr, Op, Opaque, Var, valid
from veriproxy.p4.engine.graph import RESHAPED, Node, rewritten
from veriproxy.p4.engine.lowering import Lowering, assign, assign_all, branch, written_by
from veriproxy.p4.engine.parsing import extracted, next_extracts, offset_of, states_from

MAX_PLACES = 20_000

# A state, a statement in it, the headers in each stack, and the deparser's place for the last header found.
_Place = tuple[str, int, tuple[int, ...], int]


class TooLarge(Exception):
    """The program is past a limit of the model. Its text says which."""


class Reading:
    """The parser as it runs on a packet that arrives."""

    def __init__(self, lowering: Lowering, accept: Node) -> None:
        self._lowering, self._program, self._shape = lowering, lowering.program, lowering.shape
        self._accept = accept
        self._stacks = list(self._program.stacks)
        self._nodes: dict[_Place, Node | None] = {}

    def start(self) -> Node:
        return self._enter(self._program.start, (0,) * len(self._stacks), -1)

    def _enter(self, state: str | None, counts: tuple[int, ...], last: int) -> Node:
        return (
            self._end(self._program.errors["NoError"], last)
            if state is None
            else self._at((state, 0, counts, last))
        )

    def _at(self, place: _Place) -> Node:
        if place not in self._nodes:
            if len(self._nodes) > MAX_PLACES:
                raise TooLarge("a parser with so many ways")
            self._nodes[place] = None
            self._nodes[place] = self._lower(place)
        return self._nodes[place] or self._circling(place)

    def _lower(self, place: _Place) -> Node:
        name, at, counts, last = place
        body = self._program.states[name].body
        if at == len(body):
            return self._select(place)
        match one := body[at]:
            case code.Extract(header, length):
                if header in self._stacks:
                    index, stack = self._stacks.index(header), self._program.stacks[header]
                    if counts[index] == len(stack):
                        return self._end(self._program.errors["StackOutOfBounds"], last)
                    header, counts = (
                        stack[counts[index]],
                        (*counts[:index], counts[index] + 1, *counts[index + 1 :]),
                    )
                return self._extract(header, length, (name, at + 1, counts, last))
            case code.Verify(condition, error):
                rest = self._at((name, at + 1, counts, last))
                return branch(
                    self._expr(condition, place), rest, self._end(self._expr(error, place), last), True
                )
            case code.Advance(bits):
                rest = self._at((name, at + 1, counts, last))
                later = (extracted(self._program, state) for state in states_from(self._program, [name]))
                matters = self._shape.headers.intersection(header for headers in later for header in headers)
                return branch(self._expr(bits, place), self._mismatch(rest), rest, True) if matters else rest
        return self._statement(one, place, self._at((name, at + 1, counts, last)))

    def _select(self, place: _Place) -> Node:
        name, _, counts, last = place
        state, node = self._program.states[name], self._enter(None, counts, last)
        for transition in reversed(state.transitions):
            tests: list[Expr] = [Opaque(0, 2)] if transition.value is None else []
            shift = sum(width for _, width in state.key)
            for part, width in state.key if transition.value is not None else ():
                shift -= width
                if mask := transition.mask >> shift & (1 << width) - 1:
                    wanted = (transition.value or 0) >> shift & mask
                    tests.append(Op("==", (Op("&", (self._expr(part, place), mask)), wanted)))
            node = branch(_all(tests), self._enter(transition.next, counts, last), node, True)
        return node

    def _resolved(self, expr: Expr, place: _Place) -> Expr:
        counts = place[2]

        def leaf(one: Expr) -> Expr:
            if isinstance(one, code.Last):
                return (
                    self._program.last_of(one.stack, counts[self._stacks.index(one.stack)], one.name)
                    or Opaque()
                )
            return one

        return rewritten(expr, leaf)

    def _expr(self, expr: Expr, place: _Place) -> Expr:
        """A lookahead reads the header that comes next, if only one can."""
        expr = self._resolved(expr, place)
        if isinstance(expr, code.Lookahead):
            return self._ahead(expr, place)
        return self._lowering.expr(expr)

    def _ahead(self, bits: code.Lookahead, place: _Place) -> Expr:
        program = self._program
        names = next_extracts(program, place[0], place[1])
        header = program.headers.get(names.pop()) if len(names) == 1 else None
        skips = any(isinstance(one, code.Advance) for state in program.states.values() for one in state.body)
        end = bits.offset + bits.width
        if not header or skips or end > header.width or not all(var.width for var in header.fields):
            return Opaque()
        whole: Expr = 0
        for var in header.fields:
            start = offset_of(program, var)
            if start < end and bits.offset < start + var.width:
                shift = end - start - var.width
                whole = Op("|", (whole, Op("<<" if shift > 0 else ">>", (var, abs(shift)))))
        return Op("&", (whole, (1 << bits.width) - 1))

    def _statement(self, one: code.Statement, place: _Place, then: Node) -> Node:
        if not isinstance(one, code.Assign):
            return self._lowering.statement(one, then)
        if (
            self._program.headers.get(one.target.header, None)
            and not self._program.headers[one.target.header].metadata
        ):
            return self._lowering.statement(code.Assign(one.target, self._resolved(one.value, place)), then)
        return assign(one.target, self._expr(one.value, place), then)

    def _position(self, header: str) -> int:
        return self._program.emitted.index(header) if header in self._program.emitted else -1

    def _extract(self, header: str, length: Expr | None, after: _Place) -> Node:
        position = self._position(header) if header in self._shape.headers else after[3]
        node = self._at((*after[:3], max(position, after[3])))
        if header in self._shape.headers and position <= after[3]:  # the deparser leaves it out, or moves it
            node = self._mismatch(node)
        node = assign(valid(header), 1, node)
        again = assign_all(((var, Opaque()) for var in self._program.headers[header].fields), node)
        return branch(valid(header), again, node, True)

    def _mismatch(self, then: Node) -> Node:
        return assign(RESHAPED, 1, then)

    def _end(self, error: Expr, last: int) -> Node:
        return assign(code.PARSER_ERROR, error, self._accept)

    def _circling(self, place: _Place) -> Node:
        """A loop that no stack bounds leaves unknown all that the parser may still do."""
        program, states = self._program, states_from(self._program, [place[0]])
        touched = written_by(program, (one for state in states for one in program.states[state].body))
        for header in {header for state in states for header in extracted(program, state)}:
            touched += [valid(header), *program.headers[header].fields]
        return assign_all(((var, Opaque()) for var in sorted(touched)), self._end(Opaque(), place[3]))


class Checking(Reading):
    """The parser as the next switch will run it, on a packet that arrives there at `port`."""

    def __init__(self, lowering: Lowering, port: int, same: Node, different: Node) -> None:
        super().__init__(lowering, same)
        self._port, self._different = port, different
        self._ends: dict[int, Node] = {}
        self._temporaries: dict[Var, Var] = {}

    def start(self) -> Node:
        first = super().start()
        start = (
            (own, self._port if var == code.INGRESS_PORT else 0) for var, own in self._temporaries.items()
        )
        return assign_all(start, first)

    def _own(self, expr: Expr) -> Expr:
        """That switch's metadata is not this one's."""
        if isinstance(expr, Var) and self._is_metadata(expr):
            return self._temporaries.setdefault(expr, Var("$next", str(expr), expr.width))
        return expr

    def _is_metadata(self, var: Var) -> bool:
        return var.header not in self._program.headers or self._program.headers[var.header].metadata

    def _expr(self, expr: Expr, place: _Place) -> Expr:
        return rewritten(super()._expr(expr, place), self._own)

    def _statement(self, one: code.Statement, place: _Place, then: Node) -> Node:
        if isinstance(one, code.Assign) and self._is_metadata(one.target):
            self._own(one.target)
            return assign(self._temporaries[one.target], self._expr(one.value, place), then)
        return self._different if isinstance(one, code.Assign) and one.target in self._shape.fields else then

    def _absent(self, headers: Sequence[str]) -> list[Expr]:
        return [Op("not", (valid(one),)) for one in headers if one in self._shape.headers]

    def _extract(self, header: str, length: Expr | None, after: _Place) -> Node:
        last, position = after[3], self._position(header)
        if header not in self._shape.headers:  # then nothing that steers can follow
            return self._end(0, last)
        if position <= last or (
            length is not None and not set(code.parts_of(length)).isdisjoint(self._lowering.written)
        ):
            return self._different
        tests = [valid(header), *self._absent(self._program.emitted[last + 1 : position])]
        return branch(_all(tests), self._at((*after[:3], position)), self._different, True)

    def _mismatch(self, then: Node) -> Node:
        return self._different

    def _end(self, error: Expr, last: int) -> Node:
        if last not in self._ends:
            nothing_more = _all(self._absent(self._program.emitted[last + 1 :]))
            self._ends[last] = branch(nothing_more, self._accept, self._different, True)
        return self._ends[last]

    def _circling(self, place: _Place) -> Node:
        return self._different


def _all(tests: Sequence[Expr]) -> Expr:
    return reduce(lambda left, right: Op("and", (left, right)), tests) if tests else 1
