"""Symbolic strings: MAC and IPv4 addresses, their pieces, and what is formatted from them."""

import operator
import re
import string
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from veriproxy.explore.concolic import spelling, terms
from veriproxy.explore.concolic.numbers import integer_term
from veriproxy.explore.concolic.spelling import Decimal, Digit, Part, Parts
from veriproxy.explore.concolic.terms import FALSE, Op, Term, any_of, apply
from veriproxy.explore.concolic.trail import Trail
from veriproxy.explore.concolic.values import Symbolic, first_symbol, is_builtin, lazily, plain

# These look only for their arguments, so with no digit in those they treat every input alike.
_CUTTING = frozenset(
    "split rsplit partition rpartition replace strip lstrip rstrip removeprefix removesuffix".split()  # noqa: SIM905
)
_PLACEHOLDERS = 0xF0000  # a private plane of Unicode
_PERCENT = re.compile(r"(%(?:[sd%]|0\d+x))")


class Text(Symbolic):
    __slots__ = ("parts",)

    def __init__(self, trail: Trail, concrete: str, parts: Parts) -> None:
        super().__init__(trail, concrete, {part.value for part in parts if not isinstance(part, str)})
        self.parts = parts

    def equality(self, other: Any) -> Term | None:
        if isinstance(other, Text):
            return spelling.alike(self.parts, other.parts) or spelling.alike(self._fixed(), other._fixed())
        if isinstance(other, str):
            return None if isinstance(other, Symbolic) else spelling.spells(self.parts, other)
        return FALSE if is_builtin(other) else None

    def startswith(self, prefix: Any, *limits: Any) -> Any:
        return self.tested(self._has_end(prefix, limits, False), str.startswith, prefix, *limits)

    def endswith(self, suffix: Any, *limits: Any) -> Any:
        return self.tested(self._has_end(suffix, limits, True), str.endswith, suffix, *limits)

    def lower(self) -> Any:
        return self._recased(str.lower)

    def upper(self) -> Any:
        return self._recased(str.upper)

    def __contains__(self, piece: Any) -> Any:
        condition = spelling.contains(self.parts, piece) if type(piece) is str else None
        return self.tested(condition, operator.contains, piece)

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        return len(self._fixed())

    def __iter__(self) -> Iterator[Any]:
        return (text(self.trail, (part,)) for part in self._fixed())

    def __getitem__(self, index: Any) -> Any:
        if type(index) is int:
            return text(self.trail, (self._fixed(index + 1 if index >= 0 else None)[index],))
        if type(index) is not slice or first_symbol((index.start, index.stop, index.step)) is not None:
            return self.pinned("slicing")[index]
        start, stop = index.start or 0, index.stop or 0
        from_left = index.step is None and min(start, stop) >= 0
        return text(self.trail, self._fixed(max(start, stop) if from_left else None)[index])

    def __add__(self, other: Any) -> Any:
        return joined([self, other])

    def __radd__(self, other: Any) -> Any:
        return joined([other, self])

    def __getattr__(self, name: str) -> Any:
        general = super().__getattr__(name)

        def cut(*args: Any, **keywords: Any) -> Any:
            sought = args[0] if args else None
            if keywords or first_symbol(args) is not None or re.search("^$|[0-9a-fA-F]", str(sought or " ")):
                return general(*args, **keywords)
            marks = (p if isinstance(p, str) else chr(_PLACEHOLDERS + i) for i, p in enumerate(self.parts))
            result = getattr("".join(marks), name)(*args)
            if sought == "":
                return general(*args)
            return (
                self._unmarked(result)
                if isinstance(result, str)
                else type(result)(map(self._unmarked, result))
            )

        return cut if name in _CUTTING else general

    def _unmarked(self, marked: str) -> Any:
        parts = (c if ord(c) < _PLACEHOLDERS else self.parts[ord(c) - _PLACEHOLDERS] for c in marked)
        return text(self.trail, tuple(parts))

    def _has_end(self, ends: Any, limits: tuple[Any, ...], backwards: bool) -> Term | None:
        choices = ends if type(ends) is tuple else (ends,)
        if limits or any(type(choice) is not str for choice in choices):
            return None
        return any_of(spelling.spells(self.parts, choice, False, backwards) for choice in choices)

    def _recased(self, change: Callable[[str], str]) -> Any:
        parts: list[Part] = []
        for part in self.parts:
            if isinstance(part, str):
                parts += change(part)
            else:
                parts.append(Digit(part.value, change is str.upper) if isinstance(part, Digit) else part)
        return text(self.trail, tuple(parts))

    def _fixed(self, count: int | None = None) -> Parts:
        """The parts, with one character in each of the first `count`. It branches on the numbers' lengths."""
        parts: list[Part] = []
        for part in self.parts:
            if isinstance(part, Decimal) and (count is None or len(parts) < count):
                length = len(str(self.trail.value_of(part.value)))
                self.trail.pin([_length(part.value)], "the length of a number")
                scales = (10**power for power in reversed(range(length)))
                parts += (Digit(apply(Op.MODULO, terms.divide(part.value, scale), 10)) for scale in scales)
            else:
                parts.append(part)
        return tuple(parts)


def _length(value: Term) -> Term:
    length = terms.TRUE
    for power in range(1, len(str(value.high))):
        length = terms.add(length, terms.less(10**power - 1, value))
    return length


def text(trail: Trail, parts: Parts) -> Any:
    def spelt(part: Part) -> str:
        if isinstance(part, str):
            return part
        return format(trail.value_of(part.value), "d" if isinstance(part, Decimal) else "xX"[part.upper])

    concrete = "".join(map(spelt, parts))
    unknown = {part.value for part in parts if not isinstance(part, str) and part.value.inputs}
    if not unknown:
        return concrete
    if not spelling.is_unambiguous(parts):
        return Symbolic(trail, concrete, unknown, "numbers that are written without a separator")
    return Text(trail, concrete, parts)


def joined(pieces: Iterable[Any], separator: str = "") -> Any:
    pieces = list(pieces)
    symbol = first_symbol(pieces)
    if symbol is None:
        return separator.join(pieces)
    if not all(type(piece) in (str, Text) for piece in pieces):
        return lazily(symbol.trail, separator.join, (pieces,), {})
    parts = [part for p in pieces for part in (*separator, *(p.parts if isinstance(p, Text) else p))]
    return text(symbol.trail, tuple(parts[len(separator) :]))


def formatted(trail: Trail, value: Any, spec: Any = "") -> Any:
    if type(spec) is str:
        if isinstance(value, Text) and spec in ("", "s"):
            return value
        if isinstance(value, Symbolic) and (term := integer_term(value)) and term.low >= 0:
            if spec in ("", "d"):
                return text(trail, (Decimal(term),))
            if (width := re.fullmatch(r"0(\d\d?)[xX]", spec)) and term.high < 16 ** int(width[1]):
                digits = terms.split(term, int(width[1]), 4)
                return text(trail, tuple(Digit(digit, spec.endswith("X")) for digit in digits))
    return lazily(trail, format, (value, spec), {})


def percent(trail: Trail, template: str, values: Any) -> Any:
    """`template % values`."""
    result = lazily(trail, operator.mod, (template, values), {})
    pieces: list[Any] = _PERCENT.split(template)
    waiting = list(values) if type(values) is tuple else [values]
    if any("%" in piece for piece in pieces[::2]) or not all(isinstance(v, str | int) for v in waiting):
        return result
    for i in range(1, len(pieces), 2):
        pieces[i] = "%" if pieces[i] == "%%" else formatted(trail, waiting.pop(0), pieces[i][1:].strip("s"))
    return _checked(joined(pieces), result)


def braces(trail: Trail, template: str, args: tuple[Any, ...], keywords: Any) -> Any:
    """`template.format(*args, **keywords)`."""
    result = lazily(trail, template.format, args, keywords)
    pieces, waiting = [], list(args)
    for literal, name, spec, conversion in string.Formatter().parse(template):
        pieces.append(literal)
        if name is not None:
            if name or conversion or "{" in (spec or ""):
                return result
            pieces.append(formatted(trail, waiting.pop(0), spec))
    return _checked(joined(pieces), result)


def _checked(exact: Any, general: Any) -> Any:
    return exact if isinstance(exact, Text) and exact.concrete == plain(general) else general
