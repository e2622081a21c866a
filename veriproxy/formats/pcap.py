"""Reads the frames or the TCP segments of a pcap or pcapng file.

dpkt decodes the headers. Its file readers aren't used: they give every interface of a pcapng file the first
one's link type, and don't tell a file that is cut off from a whole one.
"""

import struct
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import dpkt
from dpkt import pcap, pcapng

from veriproxy.errors import InputError
from veriproxy.formats.compressed import CAPTURE, CompressedFile

LONGEST_RECORD = 1 << 24  # bytes

_LAST_SECOND = 253402300799  # of the year 9999
_SECTION = b"\n\r\r\n"
_SIMPLE_PACKET = 3
_IP_TYPES = (b"\x08\x00", b"\x86\xdd")
_VLAN_TYPES = (b"\x81\x00", b"\x88\xa8", b"\x91\x00")
# By link type: where the ethertype is, if there is one, and where the payload starts.
_LINKS: dict[int, tuple[int | None, int]] = {
    1: (12, 14),  # Ethernet
    113: (14, 16),  # Linux cooked
    276: (0, 20),  # Linux cooked, version 2
    **dict.fromkeys((0, 108), (None, 4)),  # BSD loopback
    **dict.fromkeys((12, 14, 101, 228, 229), (None, 0)),  # raw IP
}


class Stamp(NamedTuple):
    """A place in a capture. Packets count from 1, as in Wireshark."""

    packet: int
    time: float  # seconds since 1970


class Endpoint(NamedTuple):
    host: bytes  # an IPv4 or IPv6 address
    port: int


@dataclass(frozen=True, slots=True)
class Segment:
    stamp: Stamp
    source: Endpoint
    target: Endpoint
    sequence: int
    acknowledged: int
    flags: int
    data: bytes
    length: int  # of the data on the wire, of which the snap length may have cut some off


class _Damaged(Exception):
    """The file can't be read past this point. The text says why."""


class PcapFile:
    """The attributes are complete once `frames` or `segments` has ended."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = CompressedFile(path)
        self._chunks = self._file.chunks()
        self._buffer, self._offset = b"", 0
        self.last = Stamp(0, 0.0)
        self.cut_off = False  # it ends inside a packet
        self.damage = ""  # why the rest of it can't be read
        self.foreign_links: Counter[int] = Counter()  # packets by link type

    @property
    def progress(self) -> float:
        return self._file.progress

    def segments(self) -> Iterator[Segment]:
        for link, frame in self.frames():
            if link not in _LINKS:
                self.foreign_links[link] += 1
            elif segment := _segment(self.last, _ip_packet(link, frame)):
                yield segment

    def frames(self, opened: Callable[[], None] = lambda: None) -> Iterator[tuple[int, bytes]]:
        """Each with its link type. `opened` is called at the first bytes, for which a pipe may wait."""
        try:
            magic = self._take(4)
            if magic != _SECTION and not CAPTURE.match(magic):
                raise _Damaged("it is not a pcap or pcapng capture")
            opened()
            for link, time, frame in self._pcapng() if magic == _SECTION else self._pcap(magic):
                self.last = Stamp(self.last.packet + 1, time if 0 <= time < _LAST_SECOND else self.last.time)
                yield link, frame
        except EOFError:
            self.cut_off = True
        except (_Damaged, dpkt.UnpackError, struct.error, UnicodeError) as error:
            self.damage = str(error) if isinstance(error, _Damaged) else "a block is malformed"
        finally:
            self._chunks.close()
        self.cut_off |= self._file.cut_off
        if not self.last.packet:
            cause = self.damage or ("it is cut off before its first packet" if self.cut_off else "")
            raise InputError(cause or "the capture has no packets", str(self._path))

    def _more(self) -> bool:
        if self._offset == len(self._buffer):
            self._buffer, self._offset = next(self._chunks, b""), 0
        return bool(self._buffer)

    def _take(self, size: int) -> bytes:
        if not 0 <= size <= LONGEST_RECORD:
            raise _Damaged(f"a record's length is not from 0 to {LONGEST_RECORD:,} bytes")
        parts = []
        while size:
            if not self._more():
                raise EOFError
            parts.append(self._buffer[self._offset : self._offset + size])
            self._offset += len(parts[-1])
            size -= len(parts[-1])
        return b"".join(parts)

    def _pcap(self, magic: bytes) -> Iterator[tuple[int, float, bytes]]:
        number = int.from_bytes(magic)
        layout = pcap.MAGIC_TO_PKT_HDR[number]
        header = (pcap.FileHdr if magic[0] == 0xA1 else pcap.LEFileHdr)(magic + self._take(20))
        unit = 1e-9 if number in (pcap.TCPDUMP_MAGIC_NANO, pcap.PMUDPCT_MAGIC_NANO) else 1e-6
        while self._more():
            record = layout(self._take(layout.__hdr_len__))
            # The link type's upper bits are about frame checksums.
            yield header.linktype & 0xFFFF, record.tv_sec + record.tv_usec * unit, self._take(record.caplen)

    def _pcapng(self) -> Iterator[tuple[int, float, bytes]]:
        start, order = _SECTION, "<"
        interfaces: list[tuple[int, Callable[[int], float]]] = []
        while True:
            head = start + self._take(8)
            if start == _SECTION:
                order, interfaces = "<" if head[8] == 0x4D else ">", []
            kind, size = struct.unpack_from(f"{order}II", head)
            block = head + self._take(size - len(head))
            if block[-4:] != head[4:8]:
                raise _Damaged("a block's two lengths differ")
            if kind == pcapng.PCAPNG_BT_IDB:
                interfaces.append(_interface(block, order))
            elif kind in (pcapng.PCAPNG_BT_EPB, pcapng.PCAPNG_BT_PB, _SIMPLE_PACKET):
                if kind == _SIMPLE_PACKET:
                    index, ticks, frame = (
                        0,
                        None,
                        block[12:-4][: struct.unpack_from(f"{order}I", block, 8)[0]],
                    )
                else:
                    layout = "IIII" if kind == pcapng.PCAPNG_BT_EPB else "HxxIII"
                    index, high, low, length = struct.unpack_from(order + layout, block, 8)
                    ticks, frame = high << 32 | low, block[28:-4][:length]
                if index >= len(interfaces):
                    raise _Damaged("a packet names an interface that the file doesn't describe")
                link, seconds = interfaces[index]
                yield link, self.last.time if ticks is None else seconds(ticks), frame
            if not self._more():
                return
            start = self._take(4)


def _interface(block: bytes, order: str) -> tuple[int, Callable[[int], float]]:
    """Its link type, and what turns its timestamps into seconds."""
    layout = pcapng.InterfaceDescriptionBlockLE if order == "<" else pcapng.InterfaceDescriptionBlock
    description = layout(block)
    options = {option.code: option.data for option in description.opts}
    (power,) = struct.unpack("B", options.get(pcapng.PCAPNG_OPT_IF_TSRESOL, b"\x06"))
    (offset,) = struct.unpack(f"{order}q", options.get(pcapng.PCAPNG_OPT_IF_TSOFFSET, bytes(8)))
    per_second = (2 if power & 0x80 else 10) ** (power & 0x7F)
    return description.linktype, lambda ticks: offset + ticks / per_second


def _ip_packet(link: int, frame: bytes) -> bytes:
    """Empty for a frame that holds something else."""
    type_at, start = _LINKS[link]
    if type_at is not None:
        while frame[type_at : type_at + 2] in _VLAN_TYPES:
            type_at, start = start + 2, start + 4
        if frame[type_at : type_at + 2] not in _IP_TYPES:
            return b""
    return frame[start:]


def _segment(stamp: Stamp, packet: bytes) -> Segment | None:
    ip: Any
    try:
        if packet[0] >> 4 == 4 and packet[9] == dpkt.ip.IP_PROTO_TCP:
            ip = dpkt.ip.IP(packet)
            length = ip.len - 4 * ip.hl
        elif packet[0] >> 4 == 6:
            ip = dpkt.ip6.IP6(packet)
            length = ip.plen - sum(header.length for header in ip.all_extension_headers)
        else:
            return None
    except (dpkt.UnpackError, IndexError, AttributeError):  # dpkt raises the last on some IPv6 fragments
        return None
    tcp = ip.data
    if not isinstance(tcp, dpkt.tcp.TCP):
        return None
    # With segmentation offload, the IP header may give no length.
    length = max(length - 4 * tcp.off, len(tcp.data))
    source, target = Endpoint(ip.src, tcp.sport), Endpoint(ip.dst, tcp.dport)
    return Segment(stamp, source, target, tcp.seq, tcp.ack, tcp.flags, tcp.data, length)
