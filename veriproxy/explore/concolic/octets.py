"""Symbolic bytes, and `struct` on them."""

import re
import struct
from collections.abc import Iterator, Sequence
from typing import Any

from veriproxy.explore.concolic import terms
from veriproxy.explore.concolic.numbers import integer
from veriproxy.explore.concolic.spelling import Digit
from veriproxy.explore.concolic.terms import FALSE, Term, all_of, equal
from veriproxy.explore.concolic.text import text
from veriproxy.explore.concolic.trail import Trail
from veriproxy.explore.concolic.values import Symbolic, first_symbol, is_builtin


class Octets(Symbolic):
    """Bytes of a known length."""

    __slots__ = ("_octets",)

    def __init__(self, trail: Trail, octets: Sequence[Term]) -> None:
        super().__init__(trail, bytes(map(trail.value_of, octets)), set(octets))
        self._octets = octets

    def first(self, count: int) -> Sequence[Term] | None:
        """The first so many, or all if there are fewer. None if they aren't known."""
        return self._octets[:count]

    def whole(self) -> Sequence[Term] | None:
        return self._octets

    def equality(self, other: Any) -> Term | None:
        ours, theirs = self.whole(), octets_of(other)
        if ours is None or theirs is None:
            return FALSE if is_builtin(other) and not isinstance(other, bytes) else None
        return all_of(map(equal, ours, theirs)) if len(ours) == len(theirs) else FALSE

    def startswith(self, prefix: Any, *limits: Any) -> Any:
        if type(prefix) is bytes and not limits:
            return self[: len(prefix)] == prefix
        return self.tested(None, bytes.startswith, prefix, *limits)

    def hex(self, separator: str = "") -> Any:
        if (octets := self.whole()) is None:
            return super().__getattr__("hex")(*separator)
        parts = [p for octet in octets for p in (*separator, *map(Digit, terms.split(octet, 2, 4)))]
        return text(self.trail, tuple(parts[len(separator) :]))

    def __bool__(self) -> bool:
        return bool(self.concrete)

    def __len__(self) -> int:
        return len(self.concrete if self.whole() is not None else self.pinned("len()"))

    def __iter__(self) -> Iterator[Any]:
        octets = self.whole()
        return iter(self.pinned("a loop") if octets is None else [integer(self.trail, o) for o in octets])

    def __getitem__(self, index: Any) -> Any:
        if type(index) is int:
            if (octets := self.first(index + 1) if index >= 0 else self.whole()) is not None:
                return integer(self.trail, octets[index])
        elif type(index) is slice and first_symbol((index.start, index.stop, index.step)) is None:
            from_left = index.stop is not None and min(index.start or 0, index.stop, index.step or 0) >= 0
            if (octets := self.first(index.stop) if from_left else self.whole()) is not None:
                return Octets(self.trail, octets[index])
        return self.pinned("bytes past the headers")[index]


def octets_of(value: Any) -> Sequence[Term] | None:
    if isinstance(value, Symbolic):
        return value.whole() if isinstance(value, Octets) else None
    return list(map(terms.term, value)) if isinstance(value, bytes | bytearray) else None


def unpack(layout: Any, data: Any, offset: Any = 0) -> tuple[Any, ...] | None:
    """Follows unsigned big-endian numbers and strings, which is what headers are made of."""
    if not (isinstance(data, Octets) and type(layout) is str and type(offset) is int and offset >= 0):
        return None
    if not re.fullmatch(r"[!>](\d*[BHILQsx]| )*|(\d*[Bsx])+", layout):
        return None
    if (octets := data.first(offset + struct.calcsize(layout))) is None:
        return None
    fields: list[Any] = []
    for count, code in re.findall(r"(\d*)([A-Za-z])", layout):
        repeats = int(count or 1)
        for size in [repeats] if code in "sx" else [struct.calcsize("!" + code)] * repeats:
            field, offset = octets[offset : offset + size], offset + size
            if code != "x":
                fields.append(
                    Octets(data.trail, field) if code == "s" else integer(data.trail, terms.join(field, 256))
                )
    return tuple(fields)
