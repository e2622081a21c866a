"""Reads an sFlow version 5 datagram (sflow.org/sflow_version_5.txt), as far as the audit needs it."""

import struct
from typing import NamedTuple

# The formats of an interface, and two values of the first.
SINGLE, DISCARDED, MULTIPLE = 0, 1, 2
UNKNOWN, INTERNAL = 0, 0x3FFFFFFF

_VERSION = 5
_ADDRESS_SIZES = {0: 0, 1: 4, 2: 16}
_FLOW, _COUNTERS, _EXPANDED_FLOW, _EXPANDED_COUNTERS = 1, 2, 3, 4
_HEADER, _ETHERNET = 1, 1  # a flow record, and its protocol
_TUNNEL_EGRESS, _TUNNEL_INGRESS = (1021, 1023, 1025, 1029), (1022, 1024, 1026, 1030)
_OPENFLOW_PORT, _PORT_NAME = 1004, 1005  # counter records
_IF_INDEX = 0  # the class of data source that is an interface

_make = tuple.__new__  # skips a NamedTuple's constructor
_two = struct.Struct("!II").unpack_from
_four = struct.Struct("!IIII").unpack_from
_flow = struct.Struct("!20xIII").unpack_from
_expanded_flow = struct.Struct("!24xIIIII").unpack_from
_counters = struct.Struct("!4xII").unpack_from
_expanded_counters = struct.Struct("!4xIII").unpack_from
_openflow_port = struct.Struct("!QI").unpack_from


class Sample(NamedTuple):
    """One packet, as it came in."""

    input: int  # an ifIndex
    format: int
    output: int  # by format: an ifIndex, a reason, or a number of copies
    frame: bytes  # its start; empty if the sample has no Ethernet header
    length: int  # of the whole frame
    from_tunnel: bool
    to_tunnel: bool


class Interface(NamedTuple):
    """What a counter sample says about an ifIndex."""

    if_index: int
    datapath_id: int | None
    port: int
    name: str


class Datagram(NamedTuple):
    agent: bytes  # its address
    sub_agent: int
    uptime: int  # milliseconds
    samples: list[Sample]
    interfaces: list[Interface]


def read_datagram(data: bytes) -> Datagram | None:
    """None if any part is malformed. Samples and records of other kinds are passed over."""
    try:
        version, family = _two(data)
        if version != _VERSION:
            return None
        at = 8 + _ADDRESS_SIZES[family]
        sub_agent, _, uptime, count = _four(data, at)
        found = _make(Datagram, (data[8:at], sub_agent, uptime, [], []))
        at += 16
        for _ in range(count):
            kind, size = _two(data, at)
            start, at = at + 8, at + 8 + (size + 3 & ~3)
            if at > len(data):
                return None
            if kind in (_FLOW, _EXPANDED_FLOW):
                found.samples.append(_sample(data[start:at], kind == _EXPANDED_FLOW))
            elif kind in (_COUNTERS, _EXPANDED_COUNTERS):
                found.interfaces.extend(_interface(data[start:at], kind == _EXPANDED_COUNTERS))
    except (struct.error, KeyError, ValueError):
        return None
    return found


def _sample(data: bytes, expanded: bool) -> Sample:
    if expanded:
        (in_format, ingress, form, output, count), at = _expanded_flow(data), 44
    else:
        (ingress, output, count), at = _flow(data), 32
        in_format, form, output = ingress >> 30, output >> 30, output & INTERNAL
    if in_format != SINGLE or form > MULTIPLE:
        raise ValueError("an interface has an impossible format")
    frame, length, from_tunnel, to_tunnel = b"", 0, False, False
    for _ in range(count):
        kind, size = _two(data, at)
        start, at = at + 8, at + 8 + (size + 3 & ~3)
        if kind == _HEADER:
            protocol, whole, stripped, size = _four(data, start)
            if start + 16 + size > at:
                raise ValueError("a header is longer than its record")
            if protocol == _ETHERNET and not frame:
                frame, length = data[start + 16 : start + 16 + size], whole - stripped
        elif kind in _TUNNEL_INGRESS:
            from_tunnel = True
        elif kind in _TUNNEL_EGRESS:
            to_tunnel = True
    if at > len(data):
        raise ValueError("a record is longer than its sample")
    return _make(Sample, (ingress, form, output, frame, length, from_tunnel, to_tunnel))


def _interface(data: bytes, expanded: bool) -> list[Interface]:
    """One or none."""
    if expanded:
        (source, index, count), at = _expanded_counters(data), 16
    else:
        (index, count), at = _counters(data), 12
        source, index = index >> 24, index & 0xFFFFFF
    datapath_id, port, name = None, 0, ""
    for _ in range(count):
        kind, size = _two(data, at)
        record, at = data[at + 8 : at + 8 + size], at + 8 + (size + 3 & ~3)
        if kind == _OPENFLOW_PORT:
            datapath_id, port = _openflow_port(record)
        elif kind == _PORT_NAME:
            name = record[4 : 4 + int.from_bytes(record[:4])].decode(errors="replace")
    if at > len(data):
        raise ValueError("a record is longer than its sample")
    return [Interface(index, datapath_id, port, name)] if source == _IF_INDEX else []
