"""What library functions make of symbolic arguments.

A model takes the function's real result and its arguments. It returns the symbolic result, or None if it
can't follow these arguments.
"""

import array
import ipaddress
import math
import socket
import struct
from collections.abc import Callable
from typing import Any

import netaddr
from os_ken.lib import addrconv, ip, mac
from os_ken.lib.packet import ethernet, packet

from veriproxy.explore.concolic import octets, spelling, terms
from veriproxy.explore.concolic.addresses import Address, ip_number, ip_text, mac_number
from veriproxy.explore.concolic.numbers import Number, integer, number
from veriproxy.explore.concolic.octets import Octets, octets_of
from veriproxy.explore.concolic.packets import Frame, Packet
from veriproxy.explore.concolic.text import Text, text
from veriproxy.explore.concolic.values import Symbolic


def _int(result: int, value: Any, base: Any = 10) -> Any:
    if isinstance(value, Number):
        return math.trunc(value)
    if isinstance(value, Address):
        return integer(value.trail, value.number)
    term = spelling.value_of(value.parts, base) if isinstance(value, Text) and type(base) is int else None
    return term and integer(value.trail, term)


def _float(result: float, value: Any) -> Any:
    return number(value.trail, result, value.ratio) if isinstance(value, Number) else None


def _same_bytes(result: Any, *args: Any) -> Any:
    return args[-1] if isinstance(args[-1], Octets) and args[:-1] in ((), ("B",)) else None


def _from_bytes(result: int, value: Any, byteorder: str = "big") -> Any:
    known = octets_of(value)
    return known and integer(value.trail, terms.join(known if byteorder == "big" else known[::-1], 256))


def _unpack_from(result: Any, layout: Any, buffer: Any, offset: Any = 0) -> Any:
    return octets.unpack(layout, buffer, offset)


def _unpack(result: Any, layout: Any, buffer: Any) -> Any:
    return octets.unpack(layout, buffer) if octets_of(buffer) else None


def _packet(result: Any, data: Any) -> Any:
    return Packet(data, result) if isinstance(data, Frame) and data.start == 0 else None


def _ethernet(result: Any, buf: Any) -> Any:
    if (whole := _packet(packet.Packet(buf.concrete), buf)) is None:
        return None
    return (
        whole.get_protocol(ethernet.ethernet),
        Symbolic(buf.trail, result[1], {buf.layout.outer_type}),
        buf[14:],
    )


def _like(result: Any, value: Symbolic, term: terms.Term, spelt: Callable[[], Any]) -> Any:
    """An address in the form that the real result has."""
    if isinstance(result, str):
        return spelt()
    if isinstance(result, bytes):
        return Octets(value.trail, terms.split(term, len(result), 8))
    return integer(value.trail, term) if isinstance(result, int) else Address(value.trail, result, term)


def _ip(result: Any, value: Any) -> Any:
    found = ip_number(value)
    return found and _like(result, value, found[0], lambda: ip_text(value.trail, *found))


def _mac(result: Any, value: Any) -> Any:
    term = mac_number(value)
    return term and _like(result, value, term, lambda: text(value.trail, spelling.mac_address(term)))


def _is_multicast(result: bool, address: Any) -> Any:
    return bool(address[0] & 1) if isinstance(address, Octets) else None


MODELS: dict[Any, Callable[..., Any]] = {
    int: _int,
    float: _float,
    int.from_bytes: _from_bytes,
    struct.unpack: _unpack,
    struct.unpack_from: _unpack_from,
    packet.Packet: _packet,
    ethernet.ethernet.parser: _ethernet,
    mac.is_multicast: _is_multicast,
    **dict.fromkeys([bytes, bytearray, memoryview, array.array], _same_bytes),
    **dict.fromkeys([mac.haddr_to_bin, mac.haddr_to_int, mac.haddr_to_str], _mac),
    **dict.fromkeys([addrconv.mac.text_to_bin, addrconv.mac.bin_to_text], _mac),
    **dict.fromkeys([ipaddress.ip_address, ipaddress.IPv4Address, ipaddress.IPv6Address], _ip),
    **dict.fromkeys([netaddr.IPAddress, socket.inet_aton, socket.inet_ntoa], _ip),
    **dict.fromkeys([addrconv.ipv4.text_to_bin, addrconv.ipv4.bin_to_text], _ip),
    **dict.fromkeys([addrconv.ipv6.text_to_bin, addrconv.ipv6.bin_to_text], _ip),
    **dict.fromkeys([ip.ipv4_to_bin, ip.ipv4_to_int, ip.ipv4_to_str, ip.text_to_bin, ip.text_to_int], _ip),
}
