"""A switch's statistics and flow updates, as they would be without the proxy's rules, tags and probes."""

import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto

from veriproxy.audit.marks import tags, wire
from veriproxy.audit.marks.shares import UNKNOWN, Share, Shares
from veriproxy.openflow.frames import NICIRA, ONF, Type, Version, number_at

_MORE = 1
_OXS_DURATION, _OXS_FLOWS, _OXS_PACKETS, _OXS_BYTES = 0x8002_0008, 0x8002_0604, 0x8002_0808, 0x8002_0A08


class Subject(Enum):
    """What a multipart message is about."""

    FLOWS = auto()
    AGGREGATE = auto()
    TABLES = auto()
    PORTS = auto()
    UPDATES = auto()


_SUBJECTS: dict[int | tuple[int, int], Subject] = {
    1: Subject.FLOWS,
    2: Subject.AGGREGATE,
    3: Subject.TABLES,
    4: Subject.PORTS,
    16: Subject.UPDATES,
    (NICIRA, 0): Subject.FLOWS,
    (NICIRA, 1): Subject.AGGREGATE,
    (NICIRA, 2): Subject.UPDATES,
    (ONF, 1870): Subject.UPDATES,
}


@dataclass(frozen=True, slots=True)
class Entry:
    """One listed rule. `head` has all that comes before the instructions."""

    head: bytes
    instructions: bytes  # without the tag
    tag: int
    cookie: int
    fields: slice  # of the match, in `head`

    def __bytes__(self) -> bytes:
        return (len(self.head) + len(self.instructions)).to_bytes(2) + self.head[2:] + self.instructions


def _extended(message: bytes) -> bool:
    return number_at(message, 8, 2) == 0xFFFF


def _subtype_at(message: bytes) -> int:
    return 16 if message[0] == Version.OF10 else 20


def subject_of(message: bytes) -> Subject | None:
    """For a multipart request or reply."""
    if not _extended(message):
        return _SUBJECTS.get(number_at(message, 8, 2))
    at = _subtype_at(message)
    return _SUBJECTS.get((number_at(message, at - 4, 4), number_at(message, at, 4)))


def body_at(message: bytes) -> int:
    return 24 if _extended(message) else 12 if message[0] == Version.OF10 else 16


def is_last(reply: bytes) -> bool:
    return not number_at(reply, 10, 2) & _MORE


def retyped(message: bytes, subject: Subject) -> bytes:
    """Between FLOWS and AGGREGATE, whose requests have the same body."""
    step = subject is Subject.AGGREGATE
    if _extended(message):
        at = _subtype_at(message)
        return message[:at] + int(step).to_bytes(4) + message[at + 4 :]
    return message[:8] + (1 + step).to_bytes(2) + message[10:]


def _items(reply: bytes) -> Iterator[bytes]:
    at = body_at(reply)
    while at < len(reply):
        size = number_at(reply, at, 2)
        end = at + size if size >= 8 else len(reply)
        yield reply[at:end]
        at = end


def _entry(version: int, item: bytes, cookie_at: int, fields: slice, end: int) -> Entry:
    return Entry(item[:end], *wire.untagged(version, item[end:]), number_at(item, cookie_at, 8), fields)


def _after_oxm(item: bytes, at: int) -> tuple[slice, int]:
    size = number_at(item, at + 2, 2)
    return slice(at + 4, at + size), at + wire.padded(size)


def _after_nxm(item: bytes, size_at: int, at: int) -> tuple[slice, int]:
    size = number_at(item, size_at, 2)
    return slice(at, at + size), at + wire.padded(size)


def entries(reply: bytes) -> Iterator[Entry]:
    """The rules in a reply about FLOWS, less the proxy's own."""
    version, extended = reply[0], _extended(reply)
    for item in _items(reply):
        if extended:
            entry = _entry(version, item, 24, *_after_nxm(item, 18, 48))
        elif version == Version.OF10:
            entry = _entry(version, item, 64, slice(4, 44), 88)
        elif version < Version.OF15:
            entry = _entry(version, item, 24, *_after_oxm(item, 48))
        else:
            fields, counters = _after_oxm(item, 24)
            entry = _entry(version, item, 16, fields, _after_oxm(item, counters)[1])
        if entry.cookie != tags.COOKIE:
            yield entry


def shows_marks(reply: bytes) -> bool:
    """A quick look, which a rule that only has the proxy's cookie somewhere in it passes too."""
    return tags.COOKIE.to_bytes(8) in reply or wire.has_tag(reply)


def with_entries(reply: bytes, listed: list[Entry]) -> bytes:
    return wire.framed(reply[: body_at(reply)] + b"".join(map(bytes, listed)))


def clean_flows(reply: bytes) -> bytes:
    return with_entries(reply, list(entries(reply))) if shows_marks(reply) else reply


def without_probes(reply: bytes, shares: Shares, key_of: Callable[[bytes], int]) -> bytes:
    """As `clean_flows`. Where a tag has no key, `key_of` reads it from a reply with that rule alone.

    A rule without a tag has been written behind the proxy's back since any probe was counted.
    """
    listed = []
    for entry in entries(reply):
        key = entry.tag and (entry.tag >> 32 or key_of(with_entries(reply, [entry])))
        share = shares.of_listed(entry.head[4 if reply[0] >= Version.OF15 else 2], key) if key else None
        listed.append(replace(entry, head=_less(entry.head, _counters(reply[0], entry), share)))
    return with_entries(reply, listed)


def age_of_removed(message: bytes) -> float:
    """The seconds for which the rule of a flow-removed message has stood; 0 if it doesn't say."""
    if message[0] >= Version.OF15 and message[1] != Type.EXPERIMENTER:
        at = _oxs_places(message, _after_oxm(message, 24)[1]).get(_OXS_DURATION, len(message))
    else:
        at = 28 if message[1] == Type.EXPERIMENTER else 60 if message[0] == Version.OF10 else 20
    return number_at(message, at, 4) + number_at(message, at + 4, 4) / 1e9


def clean_removed(message: bytes, share: Share | None) -> bytes:
    """A flow-removed message."""
    if message[0] >= Version.OF15 and message[1] != Type.EXPERIMENTER:
        return _less(message, _oxs_counters(message, _after_oxm(message, 24)[1]), share)
    at = 40 if message[1] == Type.EXPERIMENTER else 72 if message[0] == Version.OF10 else 32
    return _less(message, (at, at + 8), share)


def clean_ports(reply: bytes, shares: Shares) -> bytes:
    version, cleaned = reply[0], reply[: body_at(reply)]
    if version >= Version.OF14:
        items, port, at = list(_items(reply)), slice(4, 8), 16
    else:
        size = 112 if version == Version.OF13 else 104
        items = [reply[start : start + size] for start in range(len(cleaned), len(reply), size)]
        port, at = slice(2 if version == Version.OF10 else 4), 8
    for item in items:
        number = int.from_bytes(item[port])
        item = _less(item, (at, at + 16), shares.received.get(number))
        cleaned += _less(item, (at + 8, at + 24), shares.sent.get(number))
    return cleaned


def clean_updates(reply: bytes, own_xid: int, *, muted: bool) -> bytes:
    """A flow monitor's message, or nothing if no news is left. While `muted`, modifies are the proxy's."""
    version, kept = reply[0], []
    for item in _items(reply):
        if len(item) < 24:
            if number_at(item, 4, 4) != own_xid:
                kept.append(item)
            continue
        layout = _after_oxm(item, 24) if version >= Version.OF13 else _after_nxm(item, 12, 24)
        entry = _entry(version, item, 16, *layout)
        modified = number_at(item, 2, 2) == (3 if version >= Version.OF14 else 2)
        if entry.cookie != tags.COOKIE and not (muted and modified):
            kept.append(bytes(entry))
    start = body_at(reply)
    if not kept and start < len(reply) and not number_at(reply, 4, 4):
        return b""
    return wire.framed(reply[:start] + b"".join(kept))


def clean_tables(reply: bytes, catches: int, shares: Shares) -> bytes:
    """Without the reserved table's figures and table 0's `catches`."""
    size = {Version.OF10: 64, Version.OF11: 88, Version.OF12: 128}.get(Version(reply[0]), 24)
    edited = bytearray(reply)
    for at in range(body_at(reply), len(reply) - size + 1, size):
        active, looked_up, matched = struct.unpack_from("!IQQ", reply, at + size - 20)
        if reply[at] == tags.TABLE:
            struct.pack_into("!IQQ", edited, at + size - 20, 0, 0, 0)
        elif reply[at] == 0 or reply[at] in shares.tables:
            active = active if reply[at] else max(active - catches, 0)
            looked_up, matched = shares.tables[reply[at]].deduct(looked_up, matched)
            # A probe that a foreign rule has matched was taken for a miss.
            matched = matched if matched == UNKNOWN else min(matched, looked_up)
            struct.pack_into("!IQQ", edited, at + size - 20, active, looked_up, matched)
    return bytes(edited)


class Aggregate:
    """Adds up a listing of the rules that an aggregate request has asked about."""

    def __init__(self) -> None:
        self._packets = self._bytes = self._flows = 0

    def add(self, reply: bytes) -> bytes:
        """The aggregate reply, once the listing is complete."""
        for entry in entries(reply):
            packets, size = _read(entry.head, _counters(reply[0], entry))
            self._packets, self._bytes, self._flows = (
                self._packets + packets,
                self._bytes + size,
                self._flows + 1,
            )
        if not is_last(reply):
            return b""
        packets, size = (min(count, UNKNOWN) for count in (self._packets, self._bytes))
        if reply[0] < Version.OF15:
            body = struct.pack("!QQI4x", packets, size, self._flows)
        else:
            body = struct.pack(
                "!2xHIQIQII4x", 36, _OXS_PACKETS, packets, _OXS_BYTES, size, _OXS_FLOWS, self._flows
            )
        return wire.framed(retyped(reply[: body_at(reply)], Subject.AGGREGATE) + body)


def _counters(version: int, entry: Entry) -> tuple[int, int]:
    """Where its head has its packets and its bytes; 0 for one that it lacks."""
    if version >= Version.OF15:
        return _oxs_counters(entry.head, wire.padded(entry.fields.stop))
    return (72, 80) if entry.fields.start == 4 else (32, 40)


def _oxs_places(data: bytes, start: int) -> dict[int, int]:
    places, at = {}, start + 4
    while header := number_at(data, at, 4):
        places[header], at = at + 4, at + 4 + (header & 0xFF)
    return places


def _oxs_counters(data: bytes, start: int) -> tuple[int, int]:
    places = _oxs_places(data, start)
    return places.get(_OXS_PACKETS, 0), places.get(_OXS_BYTES, 0)


def _read(data: bytes, places: tuple[int, int]) -> list[int]:
    return [number_at(data, at, 8) if at else UNKNOWN for at in places]


def _less(data: bytes, places: tuple[int, int], share: Share | None) -> bytes:
    if share is None or max(places) + 8 > len(data):
        return data
    for at, value in zip(places, share.deduct(*_read(data, places)), strict=True):
        if at:
            data = data[:at] + value.to_bytes(8) + data[at + 8 :]
    return data
