"""Changes to and from the flat records of native/model/change.h, the only form that the engine takes."""

import struct
from collections.abc import Callable, Iterable, Iterator, Sequence

from veriproxy import _native
from veriproxy.model.change import (
    Change,
    Command,
    FlowMod,
    GroupMod,
    Knowledge,
    KnowledgeChange,
    LinkChange,
    Miss,
    MissChange,
    PortChange,
)
from veriproxy.model.match import Match
from veriproxy.model.rule import ANY_GROUP, FlowFlag, Group, GroupType, Rule
from veriproxy.model.slots import (
    SLOT_SIZE,
    learnt_tables_of,
    pack_actions,
    pack_buckets,
    unpack_actions,
    unpack_buckets,
)
from veriproxy.model.syntax import ALL_TABLES
from veriproxy.model.topology import Link, LinkKind, Port, PortFlag

# struct vp_change, in the parts that are written on their own.
_SWITCH, _COMMAND_AND_TABLE, _PRIORITY, _MIDDLE, _COOKIES = "I", "BB", "H", "HHIIIHHH", "QQ"
_BEFORE_MORE = f"={_SWITCH}{_COMMAND_AND_TABLE}{_PRIORITY}{_MIDDLE}"
_HEAD = struct.Struct(f"{_BEFORE_MORE}xx{_COOKIES}")
_COOKIE = struct.Struct(f"={_COOKIES}")  # with its mask
pack_cookie = _COOKIE.pack
_SWITCH_ID = struct.Struct(f"={_SWITCH}")
_MORE = slice(struct.calcsize(_BEFORE_MORE), struct.calcsize(f"{_BEFORE_MORE}H"))
_TERM = struct.Struct("=QQQ")  # struct vp_term
_WORD = (1 << 64) - 1
_LEARN = _native.ACTIONS.index("LEARN")

# The rest of enum vp_command.
_SET_PORT, _LINK_ADD, _LINK_DELETE, _SET_MISS, _SET_KNOWLEDGE = range(len(Command), len(Command) + 5)


def pack(change: Change, switch_id: Callable[[str], int]) -> bytes:
    """The record of a change. `switch_id` numbers the switches."""
    switch = switch_id(change.switch)
    match change:
        case FlowMod(_, command, rule, cookie_mask, out_port, out_group):
            terms, slots = _pack_terms(rule.match), pack_actions(rule.actions)
            head = _HEAD.pack(
                *(switch, command, rule.table, rule.priority, rule.flags),
                *(len(terms) // _TERM.size, len(slots) // SLOT_SIZE, out_port, out_group),
                *(rule.idle_timeout, rule.hard_timeout, rule.importance, rule.cookie, cookie_mask),
            )
            return head + terms + slots
        case GroupMod(_, command, group, bucket_id):
            slots = pack_buckets(group.buckets)
            return _record(switch, command, table=group.type, port=bucket_id, group=group.id, slots=slots)
        case PortChange(port, flags, mask):
            return _record(switch, _SET_PORT, port=port.number, cookie=flags & mask, cookie_mask=mask)
        case LinkChange(Link(source, target, kind), present):
            code, peer = _LINK_ADD if present else _LINK_DELETE, switch_id(target.switch)
            return _record(switch, code, table=kind, port=source.number, group=peer, cookie=target.number)
        case MissChange(_, miss, table):
            return _record(switch, _SET_MISS, table=table, flags=miss)
        case KnowledgeChange(_, knowledge):
            return _record(switch, _SET_KNOWLEDGE, flags=knowledge)


def _record(
    switch: int,
    command: int,
    *,
    table: int = 0,
    flags: int = 0,
    port: int = 0,
    group: int = 0,
    cookie: int = 0,
    cookie_mask: int = 0,
    slots: bytes = b"",
) -> bytes:
    count = len(slots) // SLOT_SIZE
    return (
        _HEAD.pack(switch, command, table, 0, flags, 0, count, port, group, 0, 0, 0, cookie, cookie_mask)
        + slots
    )


def add_record(
    switch: int, table: int, priority: int, value: int, mask: int, slots: bytes, cookie: int = 0
) -> bytes:
    """The record that adds a rule, with no object made on the way."""
    return add_packed(switch, table, priority, pack_terms(value, mask), slots, cookie)


def add_packed(switch: int, table: int, priority: int, terms: bytes, slots: bytes, cookie: int) -> bytes:
    counts = len(terms) // _TERM.size, len(slots) // SLOT_SIZE
    return (
        _HEAD.pack(switch, 0, table, priority, 0, *counts, ANY_GROUP, ANY_GROUP, 0, 0, 0, cookie, 0)
        + terms
        + slots
    )


def packed_start(switch: int, table: int, priority: int, terms: bytes, slots: bytes) -> bytes:
    """What `add_packed` makes, up to the cookie. `pack_cookie(cookie, 0)`, the terms and the slots follow."""
    return add_packed(switch, table, priority, terms, slots, 0)[: _HEAD.size - _COOKIE.size]


def _pack_terms(match: Match) -> bytes:
    return pack_terms(match.value, match.mask)


def pack_terms(value: int, left: int) -> bytes:
    terms = b""
    while left:
        shift = (left.bit_length() - 1) & ~63
        mask = left >> shift
        terms += _TERM.pack(_native.WORDS - 1 - shift // 64, value >> shift & _WORD, mask)
        left ^= mask << shift
    return terms


def _unpack_terms(terms: bytes) -> Match:
    value = mask = 0
    for word, word_value, word_mask in _TERM.iter_unpack(terms):
        shift = (_native.WORDS - 1 - word) * 64
        value |= word_value << shift
        mask |= word_mask << shift
    return Match(value, mask)


def split(records: bytes) -> Iterator[bytes]:
    """Each of some records that lie end to end."""
    start = 0
    while start < len(records):
        term_count, slot_count = _HEAD.unpack_from(records, start)[5:7]
        end = start + _HEAD.size + term_count * _TERM.size + slot_count * SLOT_SIZE
        yield records[start:end]
        start = end


def join_transaction(records: Sequence[bytes]) -> bytes:
    """Single records, marked so that a batch applies and judges them as one."""
    marked = [bytearray(record) for record in records]
    for record in marked[:-1]:
        record[_MORE] = struct.pack("=H", 1)
    return b"".join(marked)


def transactions(records: bytes) -> Iterator[bytes]:
    """The records of each transaction in a batch."""
    start = end = 0
    for record in split(records):
        end += len(record)
        if not any(record[_MORE]):
            yield records[start:end]
            start = end


def switch_part(switch: int) -> bytes:
    """What a record for this switch starts with. The rest of a FlowMod's is the same for every switch."""
    return _SWITCH_ID.pack(switch)


def switch_of(record: bytes) -> int:
    return int(_SWITCH_ID.unpack_from(record)[0])


def is_about_tables(record: bytes) -> bool:
    """Whether it is a FlowMod's or a GroupMod's."""
    return bool(_HEAD.unpack_from(record)[1] < _SET_PORT)


def without_switch(record: bytes) -> bytes:
    """The record after its `switch_part`."""
    return record[_SWITCH_ID.size :]


def renumber(records: bytearray, starts: Iterable[int], ids: Sequence[int]) -> None:
    """Gives the records at these offsets the switch that `ids` has for theirs. None may be a link's."""
    words = memoryview(records).cast("I")
    for start in starts:
        words[start // 4] = ids[words[start // 4]]


def one_term_template(record: bytes) -> tuple[struct.Struct, bytes, bytes, bytes]:
    """For copies of a FlowMod's record with one term, which differ in priority and in that term.

    The layout packs the first bytes, a priority, the second bytes, a value, a mask and the third bytes.
    """
    before = struct.calcsize(f"={_SWITCH}{_COMMAND_AND_TABLE}")
    between = _HEAD.size - before - struct.calcsize(_PRIORITY) + struct.calcsize("Q")  # and the term's word
    layout = struct.Struct(f"={before}s{_PRIORITY}{between}sQQ{len(record) - _HEAD.size - _TERM.size}s")
    first, _, second, _, _, third = layout.unpack(record)
    return layout, first, second, third


def unpack(records: bytes, switch_name: Callable[[int], str]) -> Iterator[Change]:
    """The changes in records that lie end to end. `switch_name` names the switches."""
    end = 0
    while end < len(records):
        head = _HEAD.unpack_from(records, end)
        number, command, table, priority, flags, term_count, slot_count, port, group = head[:9]
        idle_timeout, hard_timeout, importance, cookie, cookie_mask = head[9:]
        terms_at = end + _HEAD.size
        slots_at = terms_at + term_count * _TERM.size
        end = slots_at + slot_count * SLOT_SIZE
        if end > len(records):
            raise ValueError("a record is cut short")
        switch, slots = switch_name(number), bytes(records[slots_at:end])
        if command < Command.GROUP_ADD:
            match, actions = _unpack_terms(records[terms_at:slots_at]), unpack_actions(slots)
            rule = Rule(
                match, actions, priority, table, cookie, idle_timeout, hard_timeout, flags, importance
            )
            yield FlowMod(switch, Command(command), rule, cookie_mask, port, group)
        elif command < _SET_PORT:
            yield GroupMod(
                switch, Command(command), Group(group, GroupType(table), unpack_buckets(slots)), port
            )
        elif command == _SET_PORT:
            yield PortChange(Port(switch, port), PortFlag(cookie), PortFlag(cookie_mask))
        elif command in (_LINK_ADD, _LINK_DELETE):
            link = Link(Port(switch, port), Port(switch_name(group), cookie), LinkKind(table))
            yield LinkChange(link, command == _LINK_ADD)
        elif command == _SET_MISS:
            yield MissChange(switch, Miss(flags), table)
        elif command == _SET_KNOWLEDGE:
            yield KnowledgeChange(switch, Knowledge(flags))
        else:
            raise ValueError(f"a record has the unknown command {command}")


def command_of(record: bytes) -> int:
    """A `Command`, or a higher number for a change that is no FlowMod or GroupMod."""
    return record[4]


def table_of(record: bytes) -> int:
    return record[5]


def priority_of(record: bytes) -> int:
    return int(_HEAD.unpack_from(record)[3])


def flags_of(record: bytes) -> int:
    return int(_HEAD.unpack_from(record)[4])


def idle_timeout_of(record: bytes) -> int:
    return int(_HEAD.unpack_from(record)[9])


def hard_timeout_of(record: bytes) -> int:
    return int(_HEAD.unpack_from(record)[10])


def cookie_of(record: bytes) -> int:
    return int(_HEAD.unpack_from(record)[12])


def cookies_in(records: bytes) -> list[int]:
    """Of records that lie end to end."""
    start, cookies = 0, []
    while start < len(records):
        head = _HEAD.unpack_from(records, start)
        cookies.append(head[12])
        start += _HEAD.size + head[5] * _TERM.size + head[6] * SLOT_SIZE
    return cookies


def match_of(record: bytes) -> Match:
    return _unpack_terms(record[_HEAD.size : _HEAD.size + _HEAD.unpack_from(record)[5] * _TERM.size])


def sieve(equal_to: Iterable[Match], overlapping: Match | None = None) -> Callable[[bytes], bool]:
    """A quick test of whether a record has one of some matches, or a match that overlaps another."""
    exact = set(map(_pack_terms, equal_to))
    words = {word: rest for word, *rest in _TERM.iter_unpack(_pack_terms(overlapping or Match()))}

    def passes(record: bytes) -> bool:
        terms = record[_HEAD.size : _HEAD.size + _HEAD.unpack_from(record)[5] * _TERM.size]
        for word, value, mask in _TERM.iter_unpack(terms):
            if (other := words.get(word)) and (value ^ other[0]) & mask & other[1]:
                return terms in exact
        return overlapping is not None or terms in exact

    return passes


def actions_of(record: bytes) -> bytes:
    """The slots of its actions."""
    return record[_HEAD.size + _HEAD.unpack_from(record)[5] * _TERM.size :]


def decides_one_rule(record: bytes) -> bool:
    """Whether it leaves the rule with its key the same, whatever that was before, and touches no other."""
    _, command, table, _, flags, _, _, port, group, *_, cookie_mask = _HEAD.unpack_from(record)
    if command == Command.DELETE_STRICT:
        return bool(table != ALL_TABLES and port == group == ANY_GROUP and not cookie_mask)
    return bool(command == Command.ADD and not flags & FlowFlag.CHECK_OVERLAP)


def rule_key(record: bytes) -> bytes:
    """What tells a FlowMod's rule from the others of its switch: table, priority and match."""
    return record[5:8] + record[_HEAD.size : _HEAD.size + _HEAD.unpack_from(record)[5] * _TERM.size]


def parse_rule_key(key: bytes) -> tuple[int, int, Match]:
    return key[0], struct.unpack_from("=H", key, 1)[0], _unpack_terms(key[3:])


def as_add(record: bytes, without_flags: int) -> bytes:
    """A listed rule's record, less some flags."""
    head = _HEAD.unpack_from(record)
    if not head[4] & without_flags:
        return record
    return _HEAD.pack(*head[:4], head[4] & ~without_flags, *head[5:]) + record[_HEAD.size :]


def as_delete(record: bytes, cookie: int = 0) -> bytes:
    """The strict delete of the rule that a record adds. `cookie` only labels it, and is no filter."""
    switch, _, table, priority, _, term_count, _, port, group, *_ = _HEAD.unpack_from(record)
    head = _HEAD.pack(
        switch, Command.DELETE_STRICT, table, priority, 0, term_count, 0, port, group, 0, 0, 0, cookie, 0
    )
    return head + record[_HEAD.size : _HEAD.size + term_count * _TERM.size]


def learnt_tables(records: bytes) -> set[int]:
    """The tables that the `learn` actions of some rules and groups write to."""
    found: set[int] = set()
    for record in split(records):
        start = _HEAD.size + _HEAD.unpack_from(record)[5] * _TERM.size
        if _LEARN in record[start::SLOT_SIZE]:
            found.update(learnt_tables_of(record[start:]))
    return found
