"""Text whose digits depend on the input, as a row of parts, and the conditions for it to match real text."""

import re
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from veriproxy.explore.concolic import terms
from veriproxy.explore.concolic.terms import FALSE, TRUE, Op, Term, all_of, any_of, apply, between, equal


class Digit(NamedTuple):
    """One character, decimal or hexadecimal."""

    value: Term
    upper: bool = False


class Decimal(NamedTuple):
    """A natural number in as many characters as it takes. It never stands next to another digit."""

    value: Term


Part = str | Digit | Decimal  # a string is one character
Parts = tuple[Part, ...]
_DIGITS = re.compile("[0-9]*")


@lru_cache(maxsize=256)
def mac_address(value: Term) -> Parts:
    digits = [Digit(nibble) for nibble in terms.split(value, 12, 4)]
    return tuple(part for i in range(0, 12, 2) for part in (":", digits[i], digits[i + 1]))[1:]


@lru_cache(maxsize=256)
def ipv4_address(value: Term) -> Parts:
    return tuple(part for octet in terms.split(value, 4, 8) for part in (".", Decimal(octet)))[1:]


def is_unambiguous(parts: Parts) -> bool:
    def is_digit(part: Part) -> bool:
        return not isinstance(part, str) or part.isdigit()

    return not any(Decimal in (type(a), type(b)) and is_digit(a) and is_digit(b) for a, b in pairwise(parts))


def _is_character(part: str | Digit, character: str) -> Term:
    if isinstance(part, str):
        return terms.term(part == character)
    digit = ("0123456789ABCDEF" if part.upper else "0123456789abcdef").find(character)
    return equal(part.value, digit)


@lru_cache(maxsize=8192)
def spells(parts: Parts, text: str, whole: bool = True, backwards: bool = False) -> Term:
    """The condition that the parts spell the text or, unless `whole`, begin with it (or end with it)."""
    conditions: list[Term] = []
    rest = text[::-1] if backwards else text
    for part in reversed(parts) if backwards else parts:
        if not rest:
            return FALSE if whole else all_of(conditions)
        if isinstance(part, Decimal):
            run = rest[: _DIGITS.match(rest).end()]  # type: ignore[union-attr]
            rest, digits = rest[len(run) :], run[::-1] if backwards else run
            if not digits or len(digits) > len(str(part.value.high)):
                return FALSE
            partial = _ends_with if backwards else _begins_with
            conditions.append((_is_number if rest or whole else partial)(part.value, digits))
        else:
            conditions.append(_is_character(part, rest[0]))
            rest = rest[1:]
    return FALSE if rest else all_of(conditions)


def _is_number(value: Term, digits: str) -> Term:
    return equal(value, int(digits)) if str(int(digits)) == digits else FALSE


def _begins_with(value: Term, digits: str) -> Term:
    if digits.startswith("0"):
        return _is_number(value, digits)
    scales = (10**extra for extra in range(len(str(value.high)) - len(digits) + 1))
    return any_of(between(int(digits) * scale, value, (int(digits) + 1) * scale - 1) for scale in scales)


def _ends_with(value: Term, digits: str) -> Term:
    long_enough = terms.less(10 ** (len(digits) - 1) - 1, value) if len(digits) > 1 else TRUE
    return all_of([long_enough, equal(apply(Op.MODULO, value, 10 ** len(digits)), int(digits))])


def contains(parts: Parts, text: str) -> Term:
    run = text[: _DIGITS.match(text).end()]  # type: ignore[union-attr]
    places = [terms.term(not text)]
    for i, part in enumerate(parts):
        if isinstance(part, Decimal) and text and run == text:
            heads = [terms.divide(part.value, 10**cut) for cut in range(1, len(str(part.value.high)))]
            places.append(_ends_with(part.value, text))
            places += (all_of([terms.less(0, head), _ends_with(head, text)]) for head in heads)
        elif isinstance(part, Decimal) and run:
            rest = spells(parts[i + 1 :], text[len(run) :], whole=False)
            places.append(all_of([spells((part,), run, whole=False, backwards=True), rest]))
        else:
            places.append(spells(parts[i:], text, whole=False))
    return any_of(places)


def alike(ours: Parts, theirs: Parts) -> Term | None:
    """The condition that both spell the same. None if that depends on how long their Decimals are."""
    if len(ours) != len(theirs):
        return None if any(isinstance(part, Decimal) for part in (*ours, *theirs)) else FALSE
    conditions = []
    for a, b in zip(ours, theirs, strict=True):
        if isinstance(a, Decimal) or isinstance(b, Decimal):
            if not (isinstance(a, Decimal) and isinstance(b, Decimal)):
                return None
            conditions.append(equal(a.value, b.value))
        elif isinstance(b, str):
            conditions.append(_is_character(a, b))
        elif isinstance(a, str):
            conditions.append(_is_character(b, a))
        else:
            conditions += [equal(a.value, b.value), TRUE if a.upper == b.upper else terms.less(a.value, 10)]
    return all_of(conditions)


def value_of(parts: Parts, base: int) -> Term | None:
    """What `int` makes of the parts. None unless that works for every input."""
    if len(parts) == 1 and isinstance(parts[0], Decimal):
        return parts[0].value if base == 10 else None
    digits = []
    for part in parts:
        if isinstance(part, Decimal):
            return None
        digit = part.value if isinstance(part, Digit) else terms.term("0123456789abcdef".find(part.lower()))
        if digit.low < 0 or digit.high >= base:
            return None
        digits.append(digit)
    return terms.join(digits, base) if digits else None
