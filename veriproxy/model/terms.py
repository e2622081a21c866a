"""Describes a set of headers exactly, in few matches that ovs-ofctl can spell."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cache, reduce
from itertools import accumulate
from operator import or_

from veriproxy import _native
from veriproxy.model.cover import MAX_GAP, Cover
from veriproxy.model.fields import ADDRESSES, FIELD_TABLE, FIELDS, FLAGS, Field
from veriproxy.model.match import Match
from veriproxy.model.match_syntax import PROTOCOL_FIELDS, fields_of
from veriproxy.model.valid import NOTHING, VALID, headers_of, relaxed, tightened

_ANY = Match()
_SHORT = 5  # matches that aren't worth trying to shorten
_MAX_ROUNDS = 4  # of rough covers
_MAX_POLISHED = 2000  # matches; a longer list is read by a program, which doesn't mind a needless one


@dataclass(frozen=True, slots=True)
class Term:
    """The packets in `match` that are in none of the `exceptions`, each a whole match inside it."""

    match: Match
    exceptions: tuple[Match, ...] = ()

    def __str__(self) -> str:
        """As in "ip,nw_dst=10.0.3.0/24 except nw_dst=10.0.3.8/29": an exception shows only what it adds."""
        words = self.match._words()
        added = [",".join(word for word in hole._words() if word not in words) for hole in self.exceptions]
        return (",".join(words) or "all packets") + (f" except {' or '.join(added)}" if added else "")


def describe(headers: _native.Set) -> tuple[Term, ...]:
    """Terms whose union, within VALID, is this set of valid headers."""
    terms = _terms(headers, _MAX_ROUNDS)
    if _SHORT < _size(terms) <= _MAX_POLISHED and _tests_several_fields(relaxed(headers)):
        outside = VALID - headers
        terms = _regrouped([*dict.fromkeys(_widened(term, outside) for term in terms)])
        terms = [_widened(term, outside) for term in terms]
    if _size(terms) <= _MAX_POLISHED:
        terms = _prune(terms, headers)
    plain = [Term(match, _holes_in(match, term)) for term in terms for match in _plainer(term.match)]
    return tuple(sorted(plain, key=lambda term: _order(term.match)))


def _terms(headers: _native.Set, rounds: int) -> list[Term]:
    """The exact cover, or if shorter, what is right of the rough one and then terms for what that leaves."""
    simple = relaxed(headers)
    exact = Cover(simple)
    if rounds and exact.cost > _SHORT and _tests_several_fields(simple):
        rough = Cover(simple, rough=True)
        if rough.cost < exact.cost:
            terms, left, outside = [], headers, VALID - headers
            for term in _listed(rough):
                if not (inside := _headers(term)) & outside:
                    terms.append(term)
                    left -= inside
            terms += _terms(left, rounds - 1)
            if _size(terms) < exact.cost:
                return terms
    return _listed(exact)


def _tests_several_fields(headers: _native.Set) -> bool:
    tested = Match.from_cube(headers.support()).mask & ~FIELDS["dl_type"].bits
    return all(tested & ~field.bits for field in FIELD_TABLE)


def _listed(cover: Cover) -> list[Term]:
    return [
        Term(match, tuple(filter(None, (tightened(Match(*hole)) for hole in entry.holes))))
        for entry in cover.entries()
        if (match := tightened(Match(*entry.cube)))
    ]


def _size(terms: list[Term]) -> int:
    return sum(1 + len(term.exceptions) for term in terms)


def _headers(term: Term) -> _native.Set:
    return reduce(lambda left, hole: left - headers_of(hole), term.exceptions, headers_of(term.match))


def _open_to_change(match: Match) -> list[Field]:
    """The fields that a match names, and that are no other field's prerequisite."""
    fields = fields_of(match.value, match.mask)
    return [field for field in fields if match.mask & field.bits and field not in PROTOCOL_FIELDS]


def _widened(term: Term, outside: _native.Set) -> Term:
    """The term without the fields that it doesn't need in order to stay clear of `outside`."""
    for field in _open_to_change(term.match):
        own = term.match.mask & field.bits
        holes = (_without(hole, own) if hole.mask & field.bits == own else hole for hole in term.exceptions)
        wider = Term(_without(term.match, own), tuple(holes))
        if not _headers(wider) & outside:
            term = wider
    return term


def _regrouped(terms: list[Term]) -> list[Term]:
    """Describes afresh each run of terms, or of exceptions, that differ in only one field.

    "All but one address" comes out of a cover as many prefixes when each goes with several later matches.
    """
    fields = {
        field
        for term in terms
        for match in (term.match, *term.exceptions)
        for field in _open_to_change(match)
    }
    for bits in sorted({field.bits for field in fields}):
        runs = defaultdict(list)
        for term in terms:
            for piece in _with_merged_holes(term, bits):
                runs[_without(piece.match, bits)].append(piece)
        terms = []
        for run in runs.values():
            terms += _shorter(run, [], reduce(or_, map(_headers, run))) if len(run) > 2 else run
    return terms


def _with_merged_holes(term: Term, bits: int) -> list[Term]:
    """The term, or if shorter, the term with a run of exceptions as one, and terms for what that cuts out."""
    runs = Counter(_without(hole, bits & ~term.match.mask) for hole in term.exceptions)
    restored: list[Term] = []
    for wide in (wide for wide, count in runs.items() if count > _SHORT):
        merged = Term(term.match, (*(hole for hole in term.exceptions if not wide.covers(hole)), wide))
        term, *more = _shorter([term], [merged], _headers(term) & headers_of(wide))
        restored += more
    return [term, *restored]


def _shorter(terms: list[Term], start: list[Term], rest: _native.Set) -> list[Term]:
    """`start` and a cover of `rest`, unless `terms` are as short."""
    cover = Cover(relaxed(rest))
    return start + _listed(cover) if _size(start) + cover.cost < _size(terms) else terms


def _without(match: Match, bits: int) -> Match:
    return Match(match.value, match.mask & ~bits)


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
