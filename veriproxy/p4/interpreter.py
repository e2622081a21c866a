"""Turns a program's code into closures over a list of values, for running it on one packet.

A value is an int or UNKNOWN. Where an unknown one decides the way, the packet's `choose` picks, and the
caller runs the program again for each other choice.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

from veriproxy.p4 import code
from veriproxy.p4.code import Expr, Statement, Var
from veriproxy.p4.program import Program

_MAX_SHIFT = 1 << 16
_MAX_CHOICES = 16  # of a hash; with more, it is just unknown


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
Step = Callable[[Packet], Any]  # returns the index of the next step, if it jumps


def _signed(value: int, width: int) -> int:
    return (value + (1 << width - 1) & (1 << width) - 1) - (1 << width - 1)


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

    def value(self, expr: Expr) -> Value:
        match expr:
            case Var():
                at = self.index[expr]
                return lambda packet: packet.values[at]
            case code.Argument(index):
                return lambda packet: packet.arguments[index]
            case code.Op(name, operands):
                return self._operation(name, operands)
            case code.Opaque(base, count):
                first, many = self.value(base), self.value(count)

                def one_of(packet: Packet) -> Any:
                    choices = many(packet)
                    few = choices is not UNKNOWN and 0 < choices <= _MAX_CHOICES
                    return first(packet) + packet.choose(choices) if few else UNKNOWN

                return one_of
            case code.Last(stack, name):

                def last(packet: Packet) -> Any:
                    var = self.program.last_of(stack, packet.counts.get(stack, 0), name)
                    return packet.values[self.index[var]] if var else UNKNOWN

                return last
            case code.Lookahead(offset, width):
                return lambda packet: UNKNOWN if (bits := packet.peek(offset, width))[1] else bits[0]
        return lambda _: expr

    def _operation(self, name: str, operands: Sequence[Expr]) -> Value:
        first, *rest = map(self.value, operands)
        second = rest[0] if rest else first
        if name == "?":
            return lambda packet: (second if packet.holds(first(packet)) else rest[1])(packet)
        if name in ("and", "or"):
            settled = name == "or"

            def either(packet: Packet) -> Any:
                a = first(packet)
                if a is not UNKNOWN:
                    return int(settled) if bool(a) == settled else second(packet)
                b = second(packet)
                return int(settled) if b is not UNKNOWN and bool(b) == settled else UNKNOWN

            return either
        function = OPERATORS[name]
        if not rest:
            return lambda packet: UNKNOWN if (a := first(packet)) is UNKNOWN else +function(a)
        if (name in _ABSORBING or name == "&") and isinstance(constant := operands[1], int):
            return lambda packet: function(first(packet), constant)

        def apply(packet: Packet) -> Any:
            a, b = first(packet), second(packet)
            return UNKNOWN if a is UNKNOWN or b is UNKNOWN else function(a, b)

        return apply

    def body(self, statements: Sequence[Statement]) -> Step:
        steps = [self._step(one) for one in statements]
        if len(steps) == 1 and not isinstance(statements[0], code.Jump):
            return steps[0]

        def straight(packet: Packet) -> None:
            for step in steps:
                step(packet)

        def jumping(packet: Packet) -> None:
            at = 0
            while at < len(steps):
                at = steps[at](packet) or at + 1

        return jumping if any(isinstance(one, code.Jump) for one in statements) else straight

    def _step(self, statement: Statement) -> Step:
        match statement:
            case code.Assign(target, code.Op("&", (code.Op("+", (Var() as var, int(more))), int(mask)))):
                at, of_var, ones = self.index[target], self.index[var], mask & (1 << target.width) - 1

                def step(packet: Packet) -> Any:  # counting is the commonest arithmetic
                    packet.values[at] = packet.values[of_var] + more & ones
            case code.Assign(target, expr):
                at, value, ones = self.index[target], self.value(expr), (1 << target.width) - 1

                def step(packet: Packet) -> Any:
                    packet.values[at] = value(packet) & ones
            case code.SetValid(header, valid):
                span = self.spans[header]
                zeros = [0] * (span.stop - span.start)

                def step(packet: Packet) -> Any:
                    if valid and not packet.values[span.start - 1]:
                        packet.values[span] = zeros
                        packet.counts.pop(header, None)
                    packet.values[span.start - 1] = int(valid)
            case code.CopyHeader(target_header, source):
                to, of = (
                    slice(self.spans[one].start - 1, self.spans[one].stop) for one in (target_header, source)
                )
                varies = not all(var.width for var in self.program.headers[source].fields)

                def step(packet: Packet) -> Any:
                    packet.values[to] = packet.values[of]
                    if varies:
                        packet.counts[target_header] = packet.counts.get(source, 0)
            case code.Jump(unless, goal):
                value = self.value(unless)

                def step(packet: Packet) -> Any:
                    return None if packet.holds(value(packet)) else goal
            case code.Exit():

                def step(packet: Packet) -> Any:
                    packet.exited = True
            case code.Verify(condition, error):
                value, number = self.value(condition), self.value(error)

                def step(packet: Packet) -> Any:
                    if not packet.holds(value(packet)):
                        raise Rejected(number(packet))
            case code.Advance(bits):
                value = self.value(bits)

                def step(packet: Packet) -> Any:
                    packet.peek(0, width := _length(value(packet)))
                    packet.at += width >> 3
            case code.Extract(name, length):
                return self._extract(name, None if length is None else self.value(length))
            case code.Unsupported(what):

                def step(packet: Packet) -> Any:
                    raise Undecided(what)

        return step

    def layout(self, header: str, varbit: int = 0) -> tuple[int, list[tuple[int, int]]]:
        """A header's width, and each field's shift and greatest value."""
        widths = [var.width or varbit for var in self.program.headers[header].fields]
        return sum(widths), [(sum(widths[at:]) - width, (1 << width) - 1) for at, width in enumerate(widths)]

    def _extract(self, name: str, length: Value | None) -> Step:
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


def _length(bits: Any) -> int:
    if bits is UNKNOWN:
        raise Undecided("a length that the model can't know")
    if bits % 8 or not 0 <= bits < 1 << 20:
        raise Rejected("ParserInvalidArgument" if bits % 8 else "PacketTooShort")
    return int(bits)
