"""Arithmetic on symbolic values. Each bit is a constant, unknown, or a function of the engine's header."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

from veriproxy._native import Set
from veriproxy.model.fields import HEADER_BITS, to_cube
from veriproxy.model.valid import EVERYTHING, NOTHING

# Between two fields, the diagram of a sum or a comparison doubles with each bit.
_MAX_SYMBOLIC = 10


class Given(NamedTuple):
    """One bit of an action's parameter. Entries that only copy it share one run of the action."""

    param: int
    bit: int


class Needs(Exception):
    """The action computes with the parameter whose index is the argument."""


Bit = int | Set | Given | None  # a Set has the headers for which it is 1; None is unknown
Vector = tuple[Bit, ...]  # least significant first; the last is the sign, and repeats
ANY: Vector = (None,)

POSITIONS: dict[Set, int] = {}


@cache
def literal(position: int) -> Set:
    bit = 1 << HEADER_BITS - 1 - position
    found = Set(to_cube(bit, bit))
    POSITIONS[found] = position
    return found


def vector(value: int | Vector) -> Vector:
    return tuple(value >> at & 1 for at in range(value.bit_length() + 1)) if isinstance(value, int) else value


def sized(value: Vector, width: int) -> Vector:
    return value[:width] + value[-1:] * (width - len(value))


def constant(value: Vector) -> int | Vector:
    """An int, if the bits are all constants."""
    total = 0
    for at, bit in enumerate(value):
        if not isinstance(bit, int):
            return value
        total += bit << at if at < len(value) - 1 else -bit << at
    return total


def plain(headers: Set) -> Bit:
    return 0 if not headers else 1 if headers == EVERYTHING else headers


def negation(bit: Bit) -> Bit:
    if isinstance(bit, Given):
        raise Needs(bit.param)
    return None if bit is None else 1 - bit if isinstance(bit, int) else EVERYTHING - bit


def both(a: Bit, b: Bit) -> Bit:
    for one, other in (a, b), (b, a):
        if isinstance(one, int):
            return other if one else 0
    for one in a, b:
        if isinstance(one, Given):
            raise Needs(one.param)
    return plain(a & b) if isinstance(a, Set) and isinstance(b, Set) else None


def either(a: Bit, b: Bit) -> Bit:
    for one, other in (a, b), (b, a):
        if isinstance(one, int):
            return 1 if one else other
    return negation(both(negation(a), negation(b)))


def differ(a: Bit, b: Bit) -> Bit:
    for one, other in (a, b), (b, a):
        if isinstance(one, int):
            return negation(other) if one else other
    return either(both(a, negation(b)), both(negation(a), b))


def nonzero(value: Vector) -> Bit:
    found: Bit = 0
    for bit in value:
        found = either(found, bit)
    return found


def one_of(base: int, count: int) -> Vector:
    """The bits that a range's values share."""
    low = (base ^ base + count - 1).bit_length()
    return (None,) * low + vector(base >> low) if base >= 0 < count else ANY


def _sum(a: Vector, b: Vector, carry: Bit) -> Vector:
    total = []
    for x, y in zip(a, b, strict=True):
        half = differ(x, y)
        total.append(differ(half, carry))
        carry = either(both(x, y), both(half, carry))
    return tuple(total)


@lru_cache(maxsize=4096)  # each run of a block starts as the one before it did
def operate(name: str, left: int | Vector, right: int | Vector) -> Vector:
    """An operator of BMv2's with two operands, of which one is symbolic."""
    a = vector(left)
    if name in ("<<", ">>", "two_comp_mod") and isinstance(right, int) and 0 <= right <= 4096:
        return (
            (0,) * right + a
            if name == "<<"
            else a[right:] or a[-1:]
            if name == ">>"
            else sized(a, right or 1)
        )
    width = max(len(a), len(vector(right))) + 1
    a, b = sized(a, width), sized(vector(right), width)
    if name in ("&", "|", "^"):
        return tuple(map({"&": both, "|": either, "^": differ}[name], a, b))
    entangled = min(sum(isinstance(bit, Set) for bit in one) for one in (a, b)) > _MAX_SYMBOLIC
    if name in ("+", "-") and not entangled:
        return _sum(a, b, 0) if name == "+" else _sum(a, tuple(map(negation, b)), 1)
    if name in ("==", "!="):
        unequal = None if entangled and a != b else nonzero(tuple(map(differ, a, b)))
        return unequal if name == "!=" else negation(unequal), 0
    if name in ("<", ">", "<=", ">="):
        a, b = (a, b) if name in ("<", ">=") else (b, a)
        less = None if entangled else _sum(a, tuple(map(negation, b)), 1)[-1]
        return less if name in ("<", ">") else negation(less), 0
    for bit in (one for one in (*a, *b) if isinstance(one, Given)):
        raise Needs(bit.param)
    return ANY


def cube_count(headers: Set, counts: dict[Set, int]) -> int:
    if headers not in counts:
        parts = headers.split()
        counts[headers] = (
            cube_count(parts[1], counts) + cube_count(parts[2], counts) if parts else int(bool(headers))
        )
    return counts[headers]


def cubes(headers: Set) -> Iterator[tuple[int, int]]:
    """Disjoint values and masks that make up a set."""
    waiting = [(headers, 0, 0)]
    while waiting:
        rest, value, mask = waiting.pop()
        if parts := rest.split():
            bit = 1 << HEADER_BITS - 1 - parts[0]
            waiting += [(parts[2], value | bit, mask | bit), (parts[1], value, mask | bit)]
        elif rest != NOTHING:
            yield value, mask


def runs(positions: Sequence[int | None]) -> list[tuple[int, int, int]]:
    """Of each stretch of adjacent bits: its shift in the field, its mask, and its shift in a header."""
    found: list[tuple[int, int, int]] = []
    for at, position in enumerate(positions):
        if position is None:
            continue
        if at and positions[at - 1] == position + 1:
            found[-1] = (found[-1][0], found[-1][1] << 1 | 1, found[-1][2])
        else:
            found.append((at, 1, HEADER_BITS - 1 - position))
    return found
