"""Finds the MRI records in an Ethernet frame, and builds frames that have none yet."""

import struct
from dataclasses import dataclass
from enum import StrEnum

import dpkt

from veriproxy.p4.paths.layout import OPTION, Layout

_TAGS = (b"\x81\x00", b"\x88\xa8", b"\x91\x00")
_IPV4 = b"\x08\x00"
IPV4_SIZE = 20  # bytes of an IPv4 header with no options


class Skipped(StrEnum):
    """Why a packet was not compared."""

    FOREIGN = "foreign"
    CUT_OFF = "cut_off"
    NO_RECORDS = "no_records"
    UNKNOWN_SOURCE = "unknown_source"
    ELSEWHERE = "elsewhere"
    UNCERTAIN = "uncertain"


@dataclass(frozen=True, slots=True)
class Trail:
    """What one packet says of its way."""

    frame: bytes
    ip: int  # where its IPv4 header starts
    end: int  # and where its records end
    records: tuple[int | None, ...]  # oldest first; None for one that was pushed off the end of the stack

    @property
    def source(self) -> bytes:
        return self.frame[self.ip + 12 : self.ip + 16]

    def as_sent(self, layout: Layout) -> bytes:
        """The frame with an empty option, and its TTL one more for each record. Other rewrites stay."""
        start = self.ip + IPV4_SIZE
        head = int.from_bytes(self.frame[start : start + layout.head])
        head &= ~((1 << layout.count.width) - 1 << layout.count_shift)
        header = bytearray(self.frame[self.ip : start] + head.to_bytes(layout.head))
        length = int.from_bytes(header[2:4]) - layout.size * len(self.records)
        header[0], header[IPV4_SIZE + 1] = 0x40 | len(header) // 4, layout.head
        header[8] = min(255, header[8] + len(self.records))
        header[2:4] = (length & 0xFFFF).to_bytes(2)
        return self.frame[: self.ip] + checksummed(header) + self.frame[self.end :]


def ip_offset(frame: bytes) -> int | Skipped:
    at = 12
    while frame[at : at + 2] in _TAGS:
        at += 4
    if len(frame) < at + 2:
        return Skipped.CUT_OFF
    return at + 2 if frame[at : at + 2] == _IPV4 else Skipped.FOREIGN


def read_trail(frame: bytes, layout: Layout) -> Trail | Skipped:
    """Goes by the count, as the program does: the header's length wraps round on a long path."""
    ip = ip_offset(frame)
    if isinstance(ip, Skipped):
        return ip
    option = ip + IPV4_SIZE
    if len(frame) > ip and (frame[ip] >> 4 != 4 or frame[ip] == 0x45):
        return Skipped.FOREIGN
    if len(frame) > option and frame[option] & 0x1F != OPTION:
        return Skipped.FOREIGN
    start = option + layout.head
    count = int.from_bytes(frame[option:start]) >> layout.count_shift & (1 << layout.count.width) - 1
    kept, size = min(count, layout.depth), layout.size
    end = start + kept * size
    if len(frame) < end:
        return Skipped.CUT_OFF
    if count > 255:  # more hops than a TTL allows, so this is some other use of the option
        return Skipped.FOREIGN
    records = [int.from_bytes(frame[at : at + size]) for at in range(end - size, start - 1, -size)]
    return Trail(frame, ip, end, (*[None] * (count - kept), *records))


def checksummed(header: bytearray) -> bytes:
    header[10:12] = bytes(2)
    struct.pack_into("!H", header, 10, dpkt.in_cksum(bytes(header)))
    return bytes(header)
