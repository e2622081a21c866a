"""Finds a short list of matches, each with its holes, whose union is a given set of headers.

This is optimal prefix aggregation (ORTC), extended to several fields. It descends the set's decision diagram
on one of two sides: listing what is inside the set, or listing the holes in an entry that is already open.
At each node it takes the cheaper of two moves:

- Split on the node's bit, and stay on this side. Whatever holds for every value of the rest of the field is
  listed once, above the split, so a union over two fields doesn't become a product.
- List one match around all that is left, and change sides.

A field that takes no mask is split by value instead. Its commonest branch is the default, whose entries leave
the field open and get a hole for each value that has less. Costs count matches and are memoised by node, so
the search is about linear in the diagram's size.
"""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum, auto
from functools import cache
from operator import attrgetter
from typing import NamedTuple

from veriproxy._native import Set
from veriproxy.model.fields import ADDRESSES, FIELDS, FLAGS, HEADER_BITS, Field, from_cube, to_cube
from veriproxy.model.match_syntax import PROTOCOL_FIELDS, fields_of, protocol_of
from veriproxy.model.valid import EVERYTHING, NOTHING

Cube = tuple[int, int]  # a value and a mask

MAX_GAP = 2  # open bits in an address's mask that are spelt out as prefixes

_MAX_VALUES = 4096  # listed for one field that takes no mask; past that it gets masks after all
_CHEAP = 4  # a cost that isn't worth looking for an alternative to


@dataclass(slots=True)
class Entry:
    """A match less its holes, which lie inside it."""

    cube: Cube
    holes: list[Cube]


class Cover:
    """Entries whose union is a set. A field keeps its prerequisite, if the set gives it one.

    A `rough` cover lets entries lie in holes that several branches share. That can be far shorter, but such
    an entry suits only some of the branches: it may reach outside the set, and others may be missing.
    """

    def __init__(self, headers: Set, rough: bool = False) -> None:
        with deep_recursion():
            self._plan = _Planner((0, 0), None, rough, {}).plan(headers, _INSIDE, NOTHING)
        self.cost = self._plan.cost  # in matches, which may be too many to list

    def entries(self) -> list[Entry]:
        entries: list[Entry] = []
        with deep_recursion():
            _emit(self._plan, 0, 0, None, (), entries)
        return entries


@contextmanager
def deep_recursion() -> Iterator[None]:
    """The descent takes three Python frames for each bit of a header, and none of C's stack."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + 4 * HEADER_BITS)
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


class _Side(Enum):
    INSIDE = auto()
    OUTSIDE = auto()
    STRICTLY_OUTSIDE = auto()  # holes that hold nothing of the set, so that no entry lies in them

    __hash__ = object.__hash__  # Enum's own is slow, and this is in the key of every plan


_INSIDE, _OUTSIDE, _STRICTLY_OUTSIDE = _Side


class _Span(NamedTuple):
    """Bits that are described together: a field, or one flag."""

    start: int
    end: int
    by_value: bool = False
    is_address: bool = False


@cache
def _spans(fields: tuple[Field, ...], masked: _Span | None) -> tuple[_Span, ...]:
    """The span of each bit of a header that has these fields. `masked` is not to be split by value."""
    spans = [_Span(bit, bit + 1) for bit in range(HEADER_BITS)]
    # A set may test an address without its prerequisite. No spelling helps, but prefixes are easier to read.
    for field in (FIELDS["nw_dst"], FIELDS["nw_src"], *fields):
        if field.format not in FLAGS:
            span = _Span(
                field.offset, field.offset + field.width, not field.maskable, field.format in ADDRESSES
            )
            spans[span.start : span.end] = [
                span._replace(by_value=False) if span == masked else span
            ] * field.width
    return tuple(spans)


class _Plan(NamedTuple):
    """Matches to list. Each of `parts` is a plan under a further value and mask."""

    cost: int  # matches
    entries: int  # how many of them are not holes
    parts: tuple[tuple[int, int, _Plan], ...] = ()
    lists: bool = False  # the match so far is listed, and the parts are on the other side
    holes: tuple[Cube, ...] = ()  # to add to every entry below


_NO_PLAN = _Plan(0, 0)
_ONE_ENTRY = _Plan(1, 1, lists=True)
_ONE_HOLE = _Plan(1, 0, lists=True)
_IMPOSSIBLE = _Plan(1 << 2 * HEADER_BITS, 0)


def _joined(*parts: tuple[int, int, _Plan]) -> _Plan:
    cost = entries = 0
    for _, _, plan in parts:
        cost += plan.cost
        entries += plan.entries
    return _Plan(cost, entries, parts)


def _emit(
    plan: _Plan, value: int, mask: int, owner: Entry | None, holes: tuple[Cube, ...], entries: list[Entry]
) -> None:
    """Carries out a plan. `owner` is the entry whose holes are being listed, if any."""
    holes += plan.holes
    if plan.lists and owner:
        owner.holes.append((value, mask))
        owner = None
    elif plan.lists:
        owner = Entry((value, mask), [(value | more_value, mask | more) for more_value, more in holes])
        entries.append(owner)
    for more_value, more, part in plan.parts:
        if part.cost:
            _emit(part, value | more_value, mask | more, owner, holes, entries)


class _Node:
    """A set, split at the first bit that it tests."""

    __slots__ = ("always", "bit", "ever", "headers", "high", "low", "plans", "span")

    headers: Set
    bit: int  # HEADER_BITS for all headers or none, which have no further members
    span: _Span
    plans: dict[tuple[_Side, Set], _Plan]  # for splitting here, by side and by what is done
    # The rest are for a span that isn't split by value.
    low: _Node
    high: _Node
    always: Set  # over later spans: what is in the set for every value of the rest of this span
    ever: Set  # and for some value


def _on_side(headers: Set, side: _Side) -> Set:
    return headers if side is _INSIDE else EVERYTHING - headers


def _for_all_before(headers: Set, bit: int) -> Set:
    """What is in a set whatever the bits before `bit` are."""
    while (parts := headers.split()) and parts[0] < bit:
        headers = parts[1] & parts[2]
    return headers


class _Planner:
    """Plans for headers of one protocol, which decides what fields the later bits are."""

    def __init__(
        self, protocol: Cube, masked: _Span | None, rough: bool, family: dict[object, _Planner]
    ) -> None:
        self.protocol = protocol
        self.masked = masked
        self.rough = rough
        self.family = family
        self.spans = _spans(fields_of(*protocol), masked)
        self.nodes: dict[Set, _Node] = {}
        self.bounds: dict[tuple[Set, int], Cube] = {}
        family[protocol, masked] = self

    def _relative(self, value: int, mask: int, masked: _Span | None = None) -> _Planner:
        """The planner for headers that also have these bits."""
        protocol = protocol_of(self.protocol[0] | value, self.protocol[1] | mask)
        return self.family.get((protocol, masked)) or _Planner(protocol, masked, self.rough, self.family)

    def _shared(self, side: _Side) -> _Side:
        """The side for matches that several branches share."""
        return _STRICTLY_OUTSIDE if side is _OUTSIDE and not self.rough else side

    def _node(self, headers: Set) -> _Node:
        if node := self.nodes.get(headers):
            return node
        node = self.nodes[headers] = _Node()
        node.headers, node.bit = headers, HEADER_BITS
        if parts := headers.split():
            node.bit, if_clear, if_set = parts
            node.span, node.plans = self.spans[node.bit], {}
            if not node.span.by_value:
                low, high, end = self._node(if_clear), self._node(if_set), node.span.end
                low_always, low_ever = (low.always, low.ever) if low.bit < end else (if_clear, if_clear)
                high_always, high_ever = (high.always, high.ever) if high.bit < end else (if_set, if_set)
                node.low, node.high = low, high
                node.always, node.ever = low_always & high_always, low_ever | high_ever
        return node

    def plan(self, headers: Set, side: _Side, done: Set) -> _Plan:
        """The cheapest plan for one side of a set, less `done`, a part of that side that is seen to."""
        return self._best(self._node(headers), side, done, 0)

    def _best(self, node: _Node, side: _Side, done: Set, start: int) -> _Plan:
        """As `plan`. Of the node's span, the match so far has the bits before `start`."""
        if node.bit == HEADER_BITS:
            if bool(node.headers) != (side is _INSIDE) or done == EVERYTHING:
                return _NO_PLAN
            return _ONE_ENTRY if side is _INSIDE else _ONE_HOLE
        if done:
            done = _for_all_before(done, node.span.start if node.span.by_value else node.bit)
            if done == _on_side(node.headers, side):
                return _NO_PLAN
        plan = self._split(node, side, done, start)
        if plan.cost <= 1 or side is _STRICTLY_OUTSIDE:
            return plan
        value, mask = self._bound(node, side, done)
        planner = self._relative(value, mask, self.masked) if mask else self
        within = planner._node(node.headers.given(to_cube(value, mask))) if mask else node
        other_side = _OUTSIDE if side is _INSIDE else _INSIDE
        if within.bit == HEADER_BITS:
            other = planner._best(within, other_side, NOTHING, start)
        else:
            other = planner._split(within, other_side, NOTHING, start)
        if 1 + other.cost >= plan.cost:
            return plan
        listed = _Plan(1 + other.cost, (side is _INSIDE) + other.entries, ((0, 0, other),), lists=True)
        return _joined((value, mask, listed)) if mask else listed

    def _split(self, node: _Node, side: _Side, done: Set, start: int) -> _Plan:
        span = node.span
        plan = node.plans.get((side, done))
        if plan is None:
            plan = self._by_value(node, side, done) if span.by_value else self._by_bit(node, side, done)
            node.plans[side, done] = plan
        gap = node.bit - max(start, span.start)
        if span.is_address and 0 < gap <= MAX_GAP:
            return _Plan(plan.cost << gap, plan.entries << gap, ((0, 0, plan),))
        return plan

    def _by_bit(self, node: _Node, side: _Side, done: Set) -> _Plan:
        if side is _INSIDE:
            common, edge = node.always, node.always
        else:
            common, edge = NOTHING if node.ever == EVERYTHING else EVERYTHING - node.ever, node.ever
        if not common or not common - done:
            return self._halves(node, side, done)
        above = self.plan(edge, self._shared(side), done)
        plan = _joined((0, 0, above), (0, 0, self._halves(node, side, done | common)))
        if above.cost > _CHEAP and (apart := self._halves(node, side, done)).cost < plan.cost:
            return apart
        return plan

    def _halves(self, node: _Node, side: _Side, done: Set) -> _Plan:
        done_low, done_high = _children(done, node.bit)
        low = self._best(node.low, side, done_low, node.bit + 1)
        high = self._best(node.high, side, done_high, node.bit + 1)
        bit = 1 << HEADER_BITS - 1 - node.bit
        plan = _Plan(low.cost + high.cost, low.entries + high.entries, ((0, bit, low), (bit, bit, high)))
        if low.cost and high.cost and plan.cost > 2:
            for lesser, greater, value in (node.low, node.high, bit), (node.high, node.low, 0):
                if node.bit + node.span.is_address * MAX_GAP < lesser.bit < node.span.end:
                    plan = min(
                        plan, self._overlay(node, lesser, greater, value, side, done), key=attrgetter("cost")
                    )
        return plan

    def _overlay(
        self, node: _Node, lesser: _Node, greater: _Node, value: int, side: _Side, done: Set
    ) -> _Plan:
        """Lists one half with this bit open, if the other half has all of it too.

        That finds a mask such as the multicast bit among the addresses that share its field.
        """
        shared = _on_side(lesser.headers, side)
        if shared - _on_side(greater.headers, side):
            return _IMPOSSIBLE
        both = self._best(lesser, self._shared(side), done, node.bit)
        rest = self._best(greater, side, shared | _children(done, node.bit)[bool(value)], node.bit + 1)
        return _joined((0, 0, both), (value, 1 << HEADER_BITS - 1 - node.bit, rest))

    def _by_value(self, node: _Node, side: _Side, done: Set) -> _Plan:
        span = node.span
        shift, width = HEADER_BITS - span.end, span.end - span.start
        mask = (1 << width) - 1 << shift
        ((default, count),) = _branch_sizes(node.headers, span).most_common(1)
        if (1 << width) - count > _MAX_VALUES:
            planner = self._relative(0, 0, masked=span)
            return planner._split(planner._node(node.headers), side, done, 0)
        branches = {value << shift: branch for value, branch in _branches(node.headers, span, default)}
        done_anyway, usual = _for_all_before(done, span.end), _on_side(default, side)
        lacking = {value for value, branch in branches.items() if usual - _on_side(branch, side)}

        def others(shared: Set) -> Iterator[tuple[int, int, _Plan]]:
            for value, branch in branches.items():
                done_here = done.given(to_cube(value, mask)) if done else NOTHING
                if shared and value not in lacking:
                    done_here |= shared
                yield value, mask, self._relative(value, mask).plan(branch, side, done_here)

        plan = _IMPOSSIBLE
        rest = self.plan(default, self._shared(side), done_anyway)
        if side is _INSIDE or not lacking or not rest.cost:
            holes = tuple((value, mask) for value in lacking)
            unnamed = _Plan(rest.cost + rest.entries * len(holes), rest.entries, ((0, 0, rest),), holes=holes)
            plan = _joined((0, 0, unnamed), *others(usual))
        if rest.cost and count <= min(plan.cost, _MAX_VALUES):  # name the default's values too
            each = self.plan(default, side, done_anyway)
            values = (value for value in range(0, mask + 1, 1 << shift) if value not in branches)
            named = _joined(*((value, mask, each) for value in values), *others(NOTHING))
            if named.cost <= plan.cost:
                return named
        return plan

    def _bound(self, node: _Node, side: _Side, done: Set) -> Cube:
        """A match on later spans that ovs-ofctl can spell, around all that is left on this side."""
        if node.span.by_value:
            left = _on_side(node.headers, side)
        else:
            left = node.ever if side is _INSIDE else EVERYTHING - node.always if node.always else EVERYTHING
        if done:
            left -= done
        if left == EVERYTHING:
            return 0, 0
        key = left, node.span.end
        if key not in self.bounds:
            self.bounds[key] = self._spellable_bound(*key)
        return self.bounds[key]

    def _spellable_bound(self, headers: Set, start: int) -> Cube:
        value, fixed = from_cube(headers.bound())
        fixed &= (1 << HEADER_BITS - start) - 1
        if not fixed:
            return 0, 0
        varying = from_cube(headers.support())[1] & ~fixed
        whole = sum(field.bits for field in PROTOCOL_FIELDS if fixed & field.bits == field.bits)
        mask = 0
        for field in fields_of(self.protocol[0] | value & whole, self.protocol[1] | whole):
            bits = fixed & field.bits
            if bits == field.bits or field.format in FLAGS or (field.maskable and not varying & field.bits):
                mask |= bits
            elif field.format in ADDRESSES:  # its leading bits
                mask |= bits & -(1 << (field.bits ^ bits).bit_length())
        return value & mask, mask


def _children(headers: Set, bit: int) -> tuple[Set, Set]:
    parts = headers.split()
    return parts[1:] if parts and parts[0] == bit else (headers, headers)


def _branch_sizes(headers: Set, span: _Span) -> Counter[Set]:
    """Each set that is left once a span has its value, with the number of values that leave it."""
    level = Counter({headers: 1})
    for bit in range(span.start, span.end):
        above, level = level, Counter()
        for branch, count in above.items():
            for child in _children(branch, bit):
                level[child] += count
    return level


def _branches(headers: Set, span: _Span, default: Set) -> list[tuple[int, Set]]:
    """Each value of a span that doesn't leave the default, with what it leaves."""
    level = [(0, headers)]
    for bit in range(span.start, span.end):
        level = [
            (value << 1 | digit, child)
            for value, branch in level
            for digit, child in enumerate(_children(branch, bit))
            if child != default
        ]
    return level
