"""The parts of BGP's wire format that routing needs: prefixes, AS paths and UPDATE messages (RFC 4271)."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

ADDRESS_BITS = {1: 32, 2: 128}  # by address family
UNICAST, MULTICAST = 1, 2  # SAFIs

_AS_PATH, _MP_REACH, _MP_UNREACH, _AS4_PATH = 2, 14, 15, 17
_EXTENDED_LENGTH = 0x10


class Malformed(ValueError):
    """Bytes that don't follow the format. So is an IndexError or a struct.error from this module."""


class Prefix(NamedTuple):
    """A tuple, since a table has one as the key of each of a million entries."""

    address: int  # has no bit past `length`
    length: int
    bits: int  # 32 or 128

    def __str__(self) -> str:
        return f"{(IPv4Address if self.bits == 32 else IPv6Address)(self.address)}/{self.length}"


_SET, _SEQUENCE = 1, 2  # kinds of segment; 3 and 4 are a confederation's sequence and set
_Segment = tuple[int, tuple[int, ...]]  # a kind and its AS numbers
_BRACKETS = {1: ("{", ",", "}"), 2: ("", " ", ""), 3: ("(", " ", ")"), 4: ("[", ",", "]")}


class AsPath(NamedTuple):
    segments: tuple[_Segment, ...]
    length: int  # as route selection counts: a set is 1, and a confederation's segments are 0

    def __str__(self) -> str:
        words = []
        for kind, numbers in self.segments:
            opening, between, closing = _BRACKETS[kind]
            words.append(opening + between.join(map(str, numbers)) + closing)
        return " ".join(words)


@dataclass(frozen=True, slots=True)
class Update:
    """One UPDATE message. Each prefix comes with its path id, which is 0 without ADD-PATH, and its SAFI."""

    withdrawn: list[tuple[Prefix, int, int]]
    announced: list[tuple[Prefix, int, int]]
    path: AsPath
    other_families: list[tuple[int, int]]  # the AFI and SAFI of routes that aren't for plain IP prefixes


_NO_PATH = AsPath((), 0)


def make_prefix(address: bytes, length: int, bits: int) -> Prefix:
    """`address` may stop after the prefix's last byte."""
    if length > bits or len(address) * 8 < length:
        raise Malformed
    return Prefix(int.from_bytes(address) >> len(address) * 8 - length << bits - length, length, bits)


def read_prefix(data: bytes, at: int, bits: int) -> tuple[Prefix, int]:
    """The prefix at an offset, and the offset after it."""
    end = at + 1 + (data[at] + 7) // 8
    return make_prefix(data[at + 1 : end], data[at], bits), end


@lru_cache(maxsize=4096)  # neighbouring prefixes tend to have the same attributes
def read_path(attributes: bytes, as_size: int) -> AsPath:
    """The AS path among a route's attributes, whose AS numbers have `as_size` bytes."""
    path = _NO_PATH
    whole = None
    for code, value in _attributes(attributes):
        if code == _AS_PATH:
            path = _decode_path(value, as_size)
            if as_size == 4:
                return path
        elif code == _AS4_PATH and as_size == 2:
            whole = _decode_path(value, 4)
    return path if whole is None else _merge(path, whole)


def read_update(body: bytes, as_size: int, add_path: bool) -> Update:
    """`body` follows the message's 19-byte header."""
    middle = 2 + struct.unpack_from("!H", body)[0]
    end = middle + 2 + struct.unpack_from("!H", body, middle)[0]
    if end > len(body):
        raise Malformed
    attributes = body[middle + 2 : end]
    withdrawn, announced = _prefixes(body[2:middle], 32, add_path), _prefixes(body[end:], 32, add_path)
    others = []
    for code, value in _attributes(attributes):
        if code in (_MP_REACH, _MP_UNREACH):
            afi, safi = struct.unpack_from("!HB", value)
            if afi not in ADDRESS_BITS or safi not in (UNICAST, MULTICAST):
                others.append((afi, safi))
            elif code == _MP_REACH:  # the next hop and a reserved byte come first
                announced += _prefixes(value[5 + value[3] :], ADDRESS_BITS[afi], add_path, safi)
            else:
                withdrawn += _prefixes(value[3:], ADDRESS_BITS[afi], add_path, safi)
    return Update(withdrawn, announced, read_path(attributes, as_size) if announced else _NO_PATH, others)


def _attributes(data: bytes) -> Iterator[tuple[int, bytes]]:
    end, size = 0, len(data)
    while end < size:
        code = data[end + 1]
        if data[end] & _EXTENDED_LENGTH:
            start, end = end + 4, end + 4 + (data[end + 2] << 8 | data[end + 3])
        else:
            start, end = end + 3, end + 3 + data[end + 2]
        if end > size:
            raise Malformed
        yield code, data[start:end]


def _prefixes(data: bytes, bits: int, add_path: bool, safi: int = UNICAST) -> list[tuple[Prefix, int, int]]:
    found = []
    at = path_id = 0
    while at < len(data):
        if add_path:
            path_id, at = int.from_bytes(data[at : at + 4]), at + 4
        prefix, at = read_prefix(data, at, bits)
        found.append((prefix, path_id, safi))
    return found


def _decode_path(data: bytes, as_size: int) -> AsPath:
    segments = []
    at = length = 0
    while at < len(data):
        kind, count = data[at], data[at + 1]
        if kind not in _BRACKETS:
            raise Malformed
        segments.append((kind, struct.unpack_from(f"!{count}{'I' if as_size == 4 else 'H'}", data, at + 2)))
        length += _counted(kind, count)
        at += 2 + count * as_size
    return AsPath(tuple(segments), length)


def _counted(kind: int, count: int) -> int:
    return count if kind == _SEQUENCE else int(kind == _SET)


def _merge(path: AsPath, whole: AsPath) -> AsPath:
    """AS4_PATH has the end of the path with its four-byte numbers (RFC 6793, section 4.2.3)."""
    missing = path.length - whole.length
    if missing < 0:
        return path
    start: list[_Segment] = []
    for kind, numbers in path.segments:
        if not missing and _counted(kind, 1):
            break
        start.append((kind, numbers[:missing] if kind == _SEQUENCE else numbers))
        missing -= _counted(kind, len(start[-1][1]))
    return AsPath((*start, *whole.segments), path.length)
