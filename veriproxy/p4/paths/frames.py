"""Builds probes: UDP from port 1234 to 4321 with an empty MRI option, unless a rule needs other values."""

import struct
from collections.abc import Mapping
from functools import lru_cache
from ipaddress import IPv4Address

from veriproxy.errors import InputError
from veriproxy.p4.code import Var
from veriproxy.p4.paths.layout import OPTION, Layout, ipv4_fields, shifts
from veriproxy.p4.paths.records import IPV4_SIZE, Trail, checksummed, read_trail
from veriproxy.p4.predict import header_names
from veriproxy.p4.program import Program

PORTS = (1234, 4321)
TAG_SIZE = 16  # bytes of payload, which say whose probe it is, and which
TCP, UDP = 6, 17

_STACKS = ((), (0x8100,), (0x8100, 0x8100), (0x88A8, 0x8100), (0x88A8,), (0x9100, 0x8100))  # of VLAN tags
_TTL, _VLAN = 64, 1
_PROTOCOL_AT = 9
_FIXED = frozenset({0, 2, 12, 13, 14, 15})  # bytes of IPv4's header: its lengths and its source


class Builder:
    """Of the probes from one host to another. `program` is that of the sender's switch."""

    def __init__(
        self, program: Program, layout: Layout, macs: bytes, source: IPv4Address, target: IPv4Address
    ) -> None:
        self._program, self._layout = program, layout
        self._macs, self._addresses = macs, source.packed + target.packed
        self._ipv4 = ipv4_fields(program, layout)
        self._protocol = next((str(var) for var, byte in self._ipv4.items() if byte == _PROTOCOL_AT), "")
        self._blank = lru_cache(maxsize=64)(self._placed)
        self._stacks = [tags for tags in _STACKS if self._is_read(self._plain(tags, UDP, PORTS))]
        if not self._stacks:
            cause = "its parser doesn't get to IP option 31 by way of Ethernet, up to two VLAN tags and IPv4"
            raise InputError(cause, program.name)

    def usual(self) -> tuple[dict[Var, int], dict[Var, int]]:
        """The fields of the plainest probe: those that every probe shares, and those that may differ."""
        frame = self._plain(self._stacks[0], UDP, PORTS)
        whole = int.from_bytes(frame)
        values = {var: whole >> shift & _ones(var) for var, shift in places(self._program, frame).items()}
        fixed = {
            var: values.pop(var)
            for var in list(values)
            if var.header in self._layout.headers or self._ipv4.get(var) in _FIXED
        }
        return fixed, values

    def build(self, values: Mapping[str, int], ports: tuple[int, int]) -> Trail | None:
        """With the fields in `values`, wherever the parser finds them. None if that is no probe any more."""
        for tags in self._stacks:
            (frame, found), seen = self._blank(tags, values.get(self._protocol, UDP), ports), []
            while found not in seen:  # a field can change what the parser takes the next bytes for
                seen.append(found)
                whole = int.from_bytes(frame)
                for name, shift, others in _slots(self._program, found, len(frame)):
                    if (value := values.get(name)) is not None:
                        whole = whole & others | value << shift
                frame = whole.to_bytes(len(frame))
                found = header_names(self._program, frame)
            start = 14 + 4 * len(tags)
            end = start + IPV4_SIZE + self._layout.head
            frame = frame[:start] + checksummed(bytearray(frame[start:end])) + frame[end:]
            trail = read_trail(frame, self._layout)
            if isinstance(trail, Trail) and trail.end == end and self._layout.count.header in found:
                return trail
        return None

    def _placed(
        self, tags: tuple[int, ...], protocol: int, ports: tuple[int, int]
    ) -> tuple[bytes, tuple[str, ...]]:
        frame = self._plain(tags, protocol, ports)
        return frame, header_names(self._program, frame)

    def _is_read(self, frame: bytes) -> bool:
        return self._layout.count in places(self._program, frame)

    def _plain(self, tags: tuple[int, ...], protocol: int, ports: tuple[int, int]) -> bytes:
        if protocol == TCP:
            payload = struct.pack("!HH8xBB6x", *ports, 5 << 4, 0x10)
        else:
            payload = struct.pack("!HHH2x", *ports, 8 + TAG_SIZE) if protocol == UDP else bytes(8)
        payload += bytes(TAG_SIZE)
        size = IPV4_SIZE + self._layout.head
        header = struct.pack("!BxHH2xBB2x", 0x40 | size // 4, size + len(payload), 1, _TTL, protocol)
        header += self._addresses + bytes([OPTION, self._layout.head]).ljust(self._layout.head, b"\0")
        link = b"".join(struct.pack("!HH", kind, _VLAN) for kind in tags)
        return self._macs + link + b"\x08\x00" + checksummed(bytearray(header)) + payload


def places(program: Program, frame: bytes) -> dict[Var, int]:
    """How many bits of the frame follow each field that the parser finds in it."""
    return _places(program, header_names(program, frame), len(frame))


@lru_cache(maxsize=256)
def _places(program: Program, headers: tuple[str, ...], size: int) -> dict[Var, int]:
    found = shifts(program, list(headers))
    rest = 8 * size - sum(var.width for var in found)
    return {var: shift + rest for var, shift in found.items() if var.width}


@lru_cache(maxsize=256)
def _slots(program: Program, headers: tuple[str, ...], size: int) -> list[tuple[str, int, int]]:
    """Each field's name and shift, and a mask of all other bits."""
    return [
        (str(var), shift, ~(_ones(var) << shift)) for var, shift in _places(program, headers, size).items()
    ]


def _ones(var: Var) -> int:
    return (1 << var.width) - 1
