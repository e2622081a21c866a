"""Streams the routes of an MRT file (RFC 6396, and RFC 8050 for ADD-PATH).

Reading is most of the time that a starting table takes, and routing needs only the peer, the prefix and the
AS path. Decoding just those is about twice as fast as ftlbgp with its defaults, and lets a warning say
where a cut-off or damaged file goes wrong.
"""

import os
import struct
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

from veriproxy.errors import InputError
from veriproxy.formats.bgp import (
    ADDRESS_BITS,
    MULTICAST,
    UNICAST,
    AsPath,
    Malformed,
    Prefix,
    make_prefix,
    read_path,
    read_prefix,
    read_update,
)
from veriproxy.formats.compressed import CompressedFile, describe

MAX_RECORD = 1 << 24  # bytes

_HEADER = struct.Struct("!4xHHI")  # after the time: type, subtype and length
_ENTRY, _ADD_PATH_ENTRY = struct.Struct("!H4xH"), struct.Struct("!H4xIH")
_TABLE_DUMP, _TABLE_DUMP_V2, _BGP4MP, _BGP4MP_ET = 12, 13, 16, 17
_TYPES = dict(enumerate(["NULL", "START", "DIE", "I_AM_DEAD", "PEER_DOWN", "BGP", "RIP", "IDRP", "RIPNG"]))
_TYPES |= {9: "BGP4PLUS", 10: "BGP4PLUS_01", 11: "OSPFv2", 12: "TABLE_DUMP", 13: "TABLE_DUMP_V2"}
_TYPES |= {16: "BGP4MP", 17: "BGP4MP_ET", 32: "ISIS", 33: "ISIS_ET", 48: "OSPFv3", 49: "OSPFv3_ET"}

_PEER_INDEX = 1
# By subtype: the address family, or 0 if the record gives it, the SAFI, and whether there are path ids.
_RIBS = {2: (1, 1, False), 3: (1, 2, False), 4: (2, 1, False), 5: (2, 2, False), 6: (0, 0, False)}
_RIBS |= {subtype + 6: (afi, safi, True) for subtype, (afi, safi, _) in _RIBS.items()}
# By subtype: the size of an AS number, and for a message whether there are path ids.
_STATE_CHANGES = {0: 2, 5: 4}
_MESSAGES = {1: (2, False), 4: (4, False), 8: (2, True), 9: (4, True)}
_LOCAL_MESSAGES = (6, 7, 10, 11)
_UPDATE, _ESTABLISHED = 2, 6


class Route(NamedTuple):
    """A peer's announcement or table entry, or with no `path` its withdrawal."""

    peer: str  # its address
    prefix: Prefix
    path_id: int
    path: AsPath | None
    multicast: bool = False  # for checking where multicast comes from, and not for forwarding


@dataclass(frozen=True, slots=True)
class SessionDown:
    """All of a peer's routes are gone."""

    peer: str


@dataclass(slots=True)
class Contents:
    """What a file holds. Entries, announcements and withdrawals count prefixes."""

    entries: int = 0
    announcements: int = 0
    withdrawals: int = 0
    state_changes: int = 0
    multicast: int = 0  # how many of the first three
    skipped: Counter[str] = field(default_factory=Counter)  # records, by what they are
    first_malformed: int | None = None  # an offset, after decompression
    cut_off_at: int | None = None  # where the last whole record ends, likewise


def is_mrt(path: Path) -> bool:
    """Whether a regular file starts as MRT does."""
    return os.path.isfile(path) and _not_mrt(CompressedFile(path)) is None


class MrtFile:
    """Iterating reads the file from its start, and fills `contents` as it goes."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.contents = Contents()
        self._file = CompressedFile(path)
        self._peers: list[str] = []
        if os.path.exists(path) and not os.path.isfile(path):
            raise InputError("MRT has to be in a regular file, not a folder or a pipe", str(path))
        if cause := _not_mrt(self._file):
            raise InputError(cause, str(path))

    @property
    def progress(self) -> float:
        """The share of the file that has been read."""
        return self._file.progress

    def __iter__(self) -> Iterator[Route | SessionDown]:
        self.contents, self._peers = Contents(), []
        for offset, kind, subtype, body in self._records():
            try:
                events = self._decode(kind, subtype, body)
            except (Malformed, IndexError, struct.error):
                self.contents.skipped[f"malformed {_TYPES[kind]}"] += 1
                if self.contents.first_malformed is None:
                    self.contents.first_malformed = offset
            else:
                yield from events

    def warnings(self) -> Iterator[str]:
        """What a user should know about the latest reading."""
        contents, unit = self.contents, " after decompression" * self._file.compressed
        if contents.cut_off_at is not None:
            yield f"{self.path}: cut off; its whole records end at offset {contents.cut_off_at}{unit}"
        if contents.skipped:
            listed = [f"{name} ({count:,})" for name, count in contents.skipped.most_common(10)]
            yield f"{self.path}: passed over {', '.join(listed)}" + ", ..." * (len(contents.skipped) > 10)
        if contents.first_malformed is not None:
            yield f"{self.path}: the first malformed record is at offset {contents.first_malformed}{unit}"

    def _records(self) -> Iterator[tuple[int, int, int, bytes]]:
        data, base = b"", 0
        for chunk in self._file.chunks():
            data += chunk
            at, size = 0, len(data)
            while at + _HEADER.size <= size:
                kind, subtype, length = _HEADER.unpack_from(data, at)
                if length > MAX_RECORD:
                    cause = f"it is damaged: the record at offset {base + at} claims {length:,} bytes"
                    raise InputError(f"{cause}, and the limit is {MAX_RECORD:,}", str(self.path))
                end = at + _HEADER.size + length
                if end > size:
                    break
                yield base + at, kind, subtype, data[at + _HEADER.size : end]
                at = end
            data, base = data[at:], base + at
        if data or self._file.cut_off:
            self.contents.cut_off_at = base

    def _decode(self, kind: int, subtype: int, body: bytes) -> Sequence[Route | SessionDown]:
        if kind == _TABLE_DUMP_V2 and subtype in _RIBS:
            return self._rib(body, *_RIBS[subtype])
        if kind == _TABLE_DUMP_V2 and subtype == _PEER_INDEX:
            self._peers = []  # a malformed index must not leave the one before it in force
            self._peers = _peer_index(body)
            return ()
        if kind == _TABLE_DUMP and subtype in ADDRESS_BITS:
            return self._old_entry(body, ADDRESS_BITS[subtype])
        if kind in (_BGP4MP, _BGP4MP_ET):
            body = body[4:] if kind == _BGP4MP_ET else body  # microseconds
            if subtype in _MESSAGES:
                return self._message(body, *_MESSAGES[subtype])
            if subtype in _STATE_CHANGES:
                return self._state_change(body, _STATE_CHANGES[subtype])
            if subtype in _LOCAL_MESSAGES:
                return self._skip("messages that the collector sent")
        if kind in (_TABLE_DUMP, _TABLE_DUMP_V2, _BGP4MP, _BGP4MP_ET):
            return self._skip(f"{_TYPES[kind]} subtype {subtype}")
        return self._skip(_TYPES.get(kind, f"unknown type {kind}"))

    def _skip(self, name: str) -> tuple[()]:
        self.contents.skipped[name] += 1
        return ()

    def _rib(self, body: bytes, afi: int, safi: int, add_path: bool) -> Sequence[Route]:
        at = 4  # the sequence number
        if not afi:
            (afi, safi), at = struct.unpack_from("!HB", body, at), at + 3
        if afi not in ADDRESS_BITS or safi not in (UNICAST, MULTICAST):
            return self._skip(_family(afi, safi))
        prefix, at = read_prefix(body, at, ADDRESS_BITS[afi])
        routes, path_id, end, multicast = [], 0, at + 2, safi == MULTICAST
        for _ in range(body[at] << 8 | body[at + 1]):
            if add_path:
                peer, path_id, length = _ADD_PATH_ENTRY.unpack_from(body, end)
                at = end + _ADD_PATH_ENTRY.size
            else:
                peer, length = _ENTRY.unpack_from(body, end)
                at = end + _ENTRY.size
            end = at + length
            routes.append(Route(self._peers[peer], prefix, path_id, read_path(body[at:end], 4), multicast))
        if end > len(body):
            raise Malformed
        self.contents.entries += len(routes)
        self.contents.multicast += len(routes) * multicast
        return routes

    def _old_entry(self, body: bytes, bits: int) -> Sequence[Route]:
        layout = f"!4x{bits // 8}sB5x{bits // 8}s2xH"
        address, length, peer, size = struct.unpack_from(layout, body)
        (attributes,) = struct.unpack_from(f"{size}s", body, struct.calcsize(layout))
        route = Route(_address(peer), make_prefix(address, length, bits), 0, read_path(attributes, 2))
        self.contents.entries += 1
        return (route,)

    def _message(self, body: bytes, as_size: int, add_path: bool) -> Sequence[Route]:
        peer, at = _session(body, as_size)
        length, kind = struct.unpack_from("!16xHB", body, at)
        if at + length > len(body):
            raise Malformed
        if kind != _UPDATE:
            return ()
        update = read_update(body[at + 19 : at + length], as_size, add_path)
        for family in update.other_families:
            self._skip(_family(*family))
        self.contents.withdrawals += len(update.withdrawn)
        self.contents.announcements += len(update.announced)
        routes = [
            Route(peer, prefix, path_id, path, safi == MULTICAST)
            for prefixes, path in ((update.withdrawn, None), (update.announced, update.path))
            for prefix, path_id, safi in prefixes
        ]
        self.contents.multicast += sum(route.multicast for route in routes)
        return routes

    def _state_change(self, body: bytes, as_size: int) -> Sequence[SessionDown]:
        peer, at = _session(body, as_size)
        old, new = struct.unpack_from("!HH", body, at)
        self.contents.state_changes += 1
        return (SessionDown(peer),) if old == _ESTABLISHED != new else ()


def _not_mrt(file: CompressedFile) -> str | None:
    """Why a file is not MRT. The format has no mark, so this goes by what its first header could be."""
    start = file.start(512)
    if not start:
        return "it is cut off before its first record" if file.cut_off else "it is empty"
    if description := describe(start):
        return f"this is not MRT: it is {description}"
    if len(start) >= _HEADER.size:
        kind, subtype, length = _HEADER.unpack_from(start)
        if 0 < kind < 256 and subtype < 256 and length <= MAX_RECORD:
            return None
    return "this is not MRT: it doesn't start with a record's header"


def _peer_index(body: bytes) -> list[str]:
    at = 6 + struct.unpack_from("!4xH", body)[0]  # after the view's name
    peers, (count,), at = [], struct.unpack_from("!H", body, at), at + 2
    for _ in range(count):
        address_size, as_size = 16 if body[at] & 1 else 4, 4 if body[at] & 2 else 2
        peers.append(_address(struct.unpack_from(f"5x{address_size}s{as_size}x", body, at)[0]))
        at += 5 + address_size + as_size
    return peers


def _session(body: bytes, as_size: int) -> tuple[str, int]:
    """The peer's address in a BGP4MP record, and the offset of what follows the addresses."""
    at = 2 * as_size + 4
    size = ADDRESS_BITS.get(int.from_bytes(body[at - 2 : at]), 0) // 8
    if not size or at + 2 * size > len(body):
        raise Malformed
    return _address(body[at : at + size]), at + 2 * size


@lru_cache(maxsize=4096)
def _address(packed: bytes) -> str:
    return str(ip_address(packed))


def _family(afi: int, safi: int) -> str:
    return f"routes of AFI {afi}, SAFI {safi}"
