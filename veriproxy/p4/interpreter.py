"""Turns a program's code into Python functions over a list of values, for running it on one packet.

A value is an int or UNKNOWN. Where an unknown one decides the way, the packet's `choose` picks, and the
caller runs the program again for each other choice.

In the generated source `p` is the packet, `v` its values and `U` is UNKNOWN. No text of a program gets into
that source, only numbers: anything else is an object in its scope.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import count
from typing import Any

from veriproxy.p4 import code
from veriproxy.p4.code import Expr, Statement, Var
from veriproxy.p4.program import Program

_MAX_SHIFT = 1 << 16
_MAX_CHOICES = 16  # of a hash; with more, it is just unknown
_MAX_DEPTH = 16  # of one generated expression, since Python's compiler has limits


class _Unknown:
    """The result of any arithmetic on it is itself."""

    def _same(self, *_: object) -> _Unknown:
        return self

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __invert__ = _same
    __and__ = __rand__ = __or__ = __ror__ = __xor__ = __rxor__ = __lshift__ = __rshift__ = _same


UNKNOWN: Any = _Unknown()


class Undecided(Exception):
    """The program does something that the model doesn't follow. Its text says what."""


class Rejected(Exception):
    """The parser stops. Its argument is the error's name, or its number."""


class Packet:
    """One copy of a packet inside a switch."""

    __slots__ = ("arguments", "at", "choose", "counts", "exited", "frame", "unknown", "values")

    def __init__(self, values: list[Any], frame: bytes, unknown: bytes, choose: Callable[[int], int]) -> None:
        self.values, self.frame, self.unknown, self.choose = values, frame, unknown, choose
        self.at = 0  # bytes parsed
        self.counts: dict[str, int] = {}  # headers in each stack, and bits in each header's varbit field
        self.arguments: Sequence[int] = ()
        self.exited = False

    def holds(self, value: Any) -> bool:
        return bool(self.choose(2) if value is UNKNOWN else value)

    def peek(self, offset: int, width: int) -> tuple[int, int]:
        """Some bits from where the parser is, and those of them that are unknown."""
        end = self.at + (offset + width + 7 >> 3)
        if end > len(self.frame):
            raise Rejected("PacketTooShort")
        spare, ones = -(offset + width) & 7, (1 << width) - 1
        unknown = (
            int.from_bytes(self.unknown[self.at : end].ljust(end - self.at, b"\0")) if self.unknown else 0
        )
        return int.from_bytes(self.frame[self.at : end]) >> spare & ones, unknown >> spare & ones


Value = Callable[[Packet], Any]


def _signed(value: int, width: int) -> int:
    return (value + (1 << width - 1) & (1 << width) - 1) - (1 << width - 1)


_COMPARING = ("==", "!=", "<", "<=", ">", ">=")
_ABSORBING = {"+": operator.add, "-": operator.sub, "*": operator.mul, "|": operator.or_, "^": operator.xor}
OPERATORS: dict[str, Callable[..., Any]] = {
    **_ABSORBING,
    "&": operator.and_,
    "~": operator.invert,
    "not": operator.not_,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "<<": lambda a, b: a << min(b, _MAX_SHIFT) if b >= 0 else UNKNOWN,
    ">>": lambda a, b: a >> b if b >= 0 else UNKNOWN,
    "/": lambda a, b: a // b if a >= 0 < b else UNKNOWN,
    "%": lambda a, b: a % b if a >= 0 < b else UNKNOWN,
    "two_comp_mod": lambda a, b: _signed(a, b) if 0 < b <= _MAX_SHIFT else UNKNOWN,
    "usat_cast": lambda a, b: max(0, min(a, (1 << b) - 1)) if 0 < b <= _MAX_SHIFT else UNKNOWN,
    "sat_cast": lambda a, b: max(-1 << b - 1, min(a, (1 << b - 1) - 1)) if 0 < b <= _MAX_SHIFT else UNKNOWN,
}


class Interpreter:
    """A header's values lie together in the list, after its validity."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self._scope: dict[str, Any] = {"U": UNKNOWN, "Rejected": Rejected, "Undecided": Undecided}
        self._scope |= {"from_bytes": int.from_bytes, "length": _length, "one_of": _one_of}
        self._names = (f"t{number}" for number in count())
        self.index: dict[Var, int] = {}
        self.blank: list[Any] = []
        self.spans: dict[str, slice] = {}
        for header in program.headers.values():
            start = len(self.blank)
            self.index |= {var: at for at, var in enumerate((code.valid(header.name), *header.fields), start)}
            # BMv2 leaves an earlier packet's values in a header that it hasn't extracted.
            self.blank += [int(header.metadata), *[0 if header.metadata else UNKNOWN] * len(header.fields)]
            self.spans[header.name] = slice(start + 1, len(self.blank))
        for var in vars(code).values():
            if isinstance(var, Var) and self.index.setdefault(var, len(self.blank)) == len(self.blank):
                self.blank.append(0)
        for var in program.measured:
            self.blank[self.index[var]] = UNKNOWN

    def function(self, lines: Iterable[str]) -> Value:
        name = next(self._names)
        exec("\n ".join([f"def {name}(p):", "v = p.values", *lines]), self._scope)
        function: Value = self._scope.pop(name)
        return function

    def named(self, thing: object) -> str:
        """How the source refers to an object."""
        self._scope[name := next(self._names)] = thing
        return name

    def value(self, expr: Expr) -> Value:
        return self.function([f"return {self.source(expr)}"])

    def body(self, statements: Sequence[Statement]) -> Value:
        return self.function(self.lines(statements))

    def holds(self, expr: Expr, depth: int = 0) -> str:
        name = next(self._names)
        return f"(p.choose(2) if ({name} := {self.source(expr, depth)}) is U else {name})"

    def source(self, expr: Expr, depth: int = 0) -> str:
        if depth > _MAX_DEPTH:
            return f"{self.named(self.value(expr))}(p)"
        match expr:
            case Var():
                return f"v[{self.index[expr]}]"
            case code.Argument(index):
                return f"p.arguments[{index:d}]"
            case code.Op(name, operands):
                return self._operation(name, operands, depth + 1)
            case code.Opaque(base, many):
                return f"one_of(p, {self.named(self.value(base))}, {self.source(many, depth + 1)})"
            case code.Last(stack, name):

                def last(packet: Packet) -> Any:
                    var = self.program.last_of(stack, packet.counts.get(stack, 0), name)
                    return packet.values[self.index[var]] if var else UNKNOWN

                return f"{self.named(last)}(p)"
            case code.Lookahead(offset, width):
                name = next(self._names)
                return f"(U if ({name} := p.peek({offset:d}, {width:d}))[1] else {name}[0])"
        return f"({expr:#x})"

    def _operation(self, name: str, operands: Sequence[Expr], depth: int) -> str:
        first, *rest = (self.source(one, depth) for one in operands)
        a, b = next(self._names), next(self._names)
        if name == "?":
            return f"({rest[0]} if (p.choose(2) if ({a} := {first}) is U else {a}) else {rest[1]})"
        if name in ("and", "or"):
            settles, result = ("", 1) if name == "or" else ("not ", 0)
            return (
                f"({result} if (({a} := {first}) is not U and {settles}{a}) else "
                f"{b} if (({b} := {rest[0]}) is U) | ({a} is not U) else {result} if {settles}{b} else U)"
            )
        if not rest:
            return f"(U if ({a} := {first}) is U else +{self.named(OPERATORS[name])}({a}))"
        if name in _ABSORBING or name == "&":
            return f"({first} {name} {rest[0]})"
        known = f"{a} {name} {b}" if name in _COMPARING else f"{self.named(OPERATORS[name])}({a}, {b})"
        return f"(U if (({a} := {first}) is U) | (({b} := {rest[0]}) is U) else {known})"

    def lines(self, statements: Sequence[Statement]) -> Iterator[str]:
        if not any(isinstance(one, code.Jump) for one in statements):
            yield from (line for one in statements for line in self._lines(one))
            return
        yield "goal = 0"  # jumps lead forward
        for at, statement in enumerate(statements):
            yield f"if goal <= {at}:"
            yield from (f" {line}" for line in self._lines(statement))

    def _lines(self, statement: Statement) -> Iterator[str]:
        match statement:
            case code.Assign(target, expr):
                yield f"v[{self.index[target]}] = {self.source(expr)} & {(1 << target.width) - 1:#x}"
            case code.SetValid(header, valid):
                span = self.spans[header]
                if valid:
                    zeros = self.named([0] * (span.stop - span.start))
                    yield f"if not v[{span.start - 1}]:"
                    yield f" v[{span.start}:{span.stop}] = {zeros}; p.counts.pop({self.named(header)}, None)"
                yield f"v[{span.start - 1}] = {int(valid)}"
            case code.CopyHeader(target_header, source):
                to, of = self.spans[target_header], self.spans[source]
                yield f"v[{to.start - 1}:{to.stop}] = v[{of.start - 1}:{of.stop}]"
                if not all(var.width for var in self.program.headers[source].fields):
                    yield f"p.counts[{self.named(target_header)}] = p.counts.get({self.named(source)}, 0)"
            case code.Jump(unless, goal):
                yield f"if not {self.holds(unless)}: goal = {goal:d}"
            case code.Exit():
                yield "p.exited = True"
            case code.Verify(condition, error):
                yield f"if not {self.holds(condition)}: raise Rejected({self.source(error)})"
            case code.Advance(bits):
                yield f"p.peek(0, width := length({self.source(bits)})); p.at += width >> 3"
            case code.Extract(name, None):
                yield from self._extract_known(name)
            case code.Extract(name, bits) if bits is not None:
                yield f"{self.named(self._extract(name, self.value(bits)))}(p)"
            case code.Unsupported(what):
                yield f"raise Undecided({self.named(what)})"

    def layout(self, header: str, varbit: int = 0) -> tuple[int, list[tuple[int, int]]]:
        """A header's width, and each field's shift and greatest value."""
        widths = [var.width or varbit for var in self.program.headers[header].fields]
        return sum(widths), [(sum(widths[at:]) - width, (1 << width) - 1) for at, width in enumerate(widths)]

    def _extract_known(self, name: str) -> Iterator[str]:
        """The usual case, in which the header is all there and no bit of it is unknown."""
        stacked = name in self.program.stacks
        headers = self.program.stacks[name] if stacked else (name,)
        spans = [slice(self.spans[one].start - 1, self.spans[one].stop) for one in headers]
        (width, fields), stack = self.layout(headers[0]), self.named(name)
        full = f" or (place := p.counts.get({stack}, 0)) == {len(headers)}" if stacked else ""
        yield f"end = (start := p.at) + {width >> 3}"
        yield f"if end > len(p.frame) or p.unknown and any(p.unknown[start:end]){full}:"
        yield f" {self.named(self._extract(name, None))}(p)"
        yield "else:"
        yield " p.at = end; whole = from_bytes(p.frame[start:end])"
        span = f"{self.named(spans)}[place]" if stacked else self.named(spans[0])
        parts = (f"whole >> {shift} & {ones:#x}" if shift else f"whole & {ones:#x}" for shift, ones in fields)
        yield f" v[{span}] = 1, {', '.join(parts)}"
        if stacked:
            yield f" p.counts[{stack}] = place + 1"

    def _extract(self, name: str, length: Value | None) -> Value:
        stacked = name in self.program.stacks
        headers = self.program.stacks[name] if stacked else (name,)
        spans, fixed = [self.spans[one] for one in headers], self.layout(headers[0])

        def extract(packet: Packet) -> None:
            place = packet.counts.get(name, 0) if stacked else 0
            if place == len(headers):
                raise Rejected("StackOutOfBounds")
            width, fields = fixed
            if length:
                packet.counts[headers[place]] = bits = _length(length(packet))
                width, fields = self.layout(headers[place], bits)
            start, values, span = packet.at, packet.values, spans[place]
            end = packet.at = start + (width >> 3)
            if end > len(packet.frame):
                packet.at = start
                raise Rejected("PacketTooShort")
            whole, unknown = int.from_bytes(packet.frame[start:end]), 0
            if start < len(packet.unknown):
                unknown = int.from_bytes(packet.unknown[start:end].ljust(end - start, b"\0"))
            if unknown:
                found = [
                    UNKNOWN if unknown >> shift & ones else whole >> shift & ones for shift, ones in fields
                ]
            else:
                found = [whole >> shift & ones for shift, ones in fields]
            values[span], values[span.start - 1] = found, 1
            if stacked:
                packet.counts[name] = place + 1

        return extract


def joined(parts: Sequence[tuple[str, int]]) -> Iterator[str]:
    """Lines that append values of these widths to `whole`. One that is unknown makes it all unknown."""
    for start in range(0, len(parts), _MAX_DEPTH):
        terms, shift = [], 0
        for source, width in reversed(parts[start : start + _MAX_DEPTH]):
            terms.append(f"{source} << {shift}" if shift else source)
            shift += width
        yield f"whole = whole << {shift} | ({' | '.join(reversed(terms))})"


def _one_of(packet: Packet, first: Value, choices: Any) -> Any:
    few = choices is not UNKNOWN and 0 < choices <= _MAX_CHOICES
    return first(packet) + packet.choose(choices) if few else UNKNOWN


def _length(bits: Any) -> int:
    if bits is UNKNOWN:
        raise Undecided("a length that the model can't know")
    if bits % 8 or not 0 <= bits < 1 << 20:
        raise Rejected("ParserInvalidArgument" if bits % 8 else "PacketTooShort")
    return int(bits)
