"""Describes a set of headers exactly, in few matches that ovs-ofctl can spell."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from itertools import accumulate
from operator import or_

from veriproxy import _native
from veriproxy.model.cover import MAX_GAP, cover
from veriproxy.model.fields import ADDRESSES, FIELDS, FLAGS, Field
from veriproxy.model.match import Match
from veriproxy.model.match_syntax import fields_of, match_words
from veriproxy.model.valid import NOTHING, VALID, headers_of, relaxed, tightened

_ANY = Match()
_MAX_PRUNED = 400  # matches; a longer list is read by a program, which doesn't mind a needless one


@dataclass(frozen=True, slots=True)
class Term:
    """The packets in `match` that are in none of the `exceptions`, each a whole match inside it."""

    match: Match
    exceptions: tuple[Match, ...] = ()

    def __str__(self) -> str:
        """As in "ip,nw_dst=10.0.3.0/24 except nw_dst=10.0.3.8/29": an exception shows only what it adds."""
        words = match_words(self.match.value, self.match.mask)
        added = [
            ",".join(word for word in match_words(hole.value, hole.mask) if word not in words)
            for hole in self.exceptions
        ]
        return (",".join(words) or "all packets") + (f" except {' or '.join(added)}" if added else "")


def describe(headers: _native.Set) -> tuple[Term, ...]:
    """Terms whose union, within VALID, is this set of valid headers."""
    terms = [
        Term(match, tuple(filter(None, (tightened(Match(*hole)) for hole in entry.holes))))
        for entry in cover(relaxed(headers))
        if (match := tightened(Match(*entry.cube)))
    ]
    if sum(1 + len(term.exceptions) for term in terms) <= _MAX_PRUNED:
        terms = _prune(terms, headers)
    plain = [Term(match, _holes_in(match, term)) for term in terms for match in _plainer(term.match)]
    return tuple(sorted(plain, key=lambda term: _order(term.match)))


def _order(match: Match) -> tuple[int, int]:
    return match.value, match.mask


def _holes_in(match: Match, term: Term) -> tuple[Match, ...]:
    """The term's exceptions within one piece of its match."""
    holes = (
        Match(hole.value | match.value, hole.mask | match.mask)
        for hole in term.exceptions
        if hole.overlaps(match)
    )
    return tuple(sorted((piece for hole in holes for piece in _plainer(hole, match)), key=_order))


def _plainer(match: Match, around: Match = _ANY) -> list[Match]:
    """The match in up to four pieces, if that gives prefixes for an odd mask, or two values for a mask.

    Fields that are the same as in the match `around` it stay so.
    """
    open_bits = 0
    for field in _plain_fields(fields_of(match.value, match.mask)):
        unit = field.bits
        if not (match.mask ^ around.mask) & unit:
            continue
        mask = match.mask & unit
        is_address = field.format in ADDRESSES
        gap = (unit ^ mask) & (-(mask & -mask) if is_address else unit)
        if gap.bit_count() <= (MAX_GAP if is_address else 1) and (open_bits | gap).bit_count() <= MAX_GAP:
            open_bits |= gap
    pieces = [match]
    while bit := open_bits & -open_bits:
        pieces = [Match(piece.value | value, piece.mask | bit) for piece in pieces for value in (0, bit)]
        open_bits ^= bit
    return pieces


@cache
def _plain_fields(fields: tuple[Field, ...]) -> tuple[Field, ...]:
    """The fields that hold one number and take a mask."""
    numbers = (FIELDS["vlan_vid"] if field.name == "vlan_tci" else field for field in fields)
    return tuple(field for field in numbers if field.maskable and field.format not in FLAGS)


def _prune(terms: list[Term], headers: _native.Set) -> list[Term]:
    """Drops the exceptions, and then the terms, that the others make needless."""
    outside = VALID - headers
    slim, sets = [], []
    for term in terms:
        whole, holes = headers_of(term.match), [headers_of(hole) for hole in term.exceptions]
        kept = _needed(holes, whole & outside)
        for index in kept:
            whole -= holes[index]
        slim.append(Term(term.match, tuple(term.exceptions[index] for index in kept)))
        sets.append(whole)
    return [slim[index] for index in _needed(sets, headers)]


def _needed(sets: list[_native.Set], target: _native.Set) -> list[int]:
    """The indices of some of the sets that cover `target` as all do, and of which none can be spared."""
    later = [*accumulate(reversed(sets), or_, initial=NOTHING)][::-1]
    kept = []
    for index, one in enumerate(sets):
        if target - later[index + 1]:
            kept.append(index)
            target -= one
    return kept
