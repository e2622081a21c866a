"""A switch's side of OpenFlow 1.0 and 1.3: reads requests and writes replies. os-ken has only the other."""

import struct
from collections.abc import Iterable
from enum import Enum
from typing import NamedTuple

from veriproxy.model.rule import Rule
from veriproxy.model.topology import PortFlag, ReservedPort

OF10, OF13 = 1, 4
NO_BUFFER = 0xFFFFFFFF
WHOLE = 0xFFFF  # as a max_len in OpenFlow 1.3: the whole packet, and no buffer
LONGEST = 0xFFFF
OF10_PORTS = 0xFF00

_SHARED = (
    "hello error echo_request echo_reply experimenter features_request features_reply get_config_request "
    "get_config_reply set_config packet_in flow_removed port_status packet_out flow_mod "
)
_KINDS = {
    OF10: (
        _SHARED + "port_mod stats_request stats_reply barrier_request barrier_reply queue_get_config_request "
        "queue_get_config_reply"
    ).split(),
    OF13: (
        _SHARED + "group_mod port_mod table_mod stats_request stats_reply barrier_request barrier_reply "
        "queue_get_config_request queue_get_config_reply role_request role_reply get_async_request "
        "get_async_reply set_async meter_mod"
    ).split(),
}
_STATISTICS = ("desc", "flow", "aggregate", "table", "port", "queue", "group", "group_desc", "group_features")
_STATISTICS_13 = (*_STATISTICS, "meter", "meter_config", "meter_features", "table_features", "port_desc")
_CONFIG = {PortFlag.ADMIN_DOWN: 1, PortFlag.NO_RECV: 4, PortFlag.NO_FLOOD: 16, PortFlag.NO_FWD: 32}
_CONFIG[PortFlag.NO_PACKET_IN] = 64
_NICIRA_FLOW_MOD = struct.pack("!II", 0x2320, 13)
_LIVE = 4  # OFPPS_LIVE
_GIGABIT = 0x20  # OFPPF_1GB_FD

ANY_MATCH = {OF10: struct.pack("!I36x", (1 << 22) - 1), OF13: struct.pack("!HH4x", 1, 4)}


class Error(Enum):
    """The type and code in OpenFlow 1.0, and in 1.3."""

    BAD_TYPE = (1, 1), (1, 1)
    BAD_STATISTICS = (1, 2), (1, 2)
    BAD_EXPERIMENTER = (1, 3), (1, 3)
    BAD_LENGTH = (1, 6), (1, 6)
    BUFFER_UNKNOWN = (1, 8), (1, 8)
    BAD_PACKET = (1, 6), (1, 12)
    BAD_ARGUMENT = (2, 5), (2, 5)
    BAD_OUT_PORT = (2, 4), (2, 4)
    BAD_OUT_GROUP = (2, 4), (2, 9)
    INCONSISTENT = (2, 5), (2, 10)
    BAD_TABLE = (3, 4), (3, 2)
    BAD_FIELD = (3, 4), (4, 6)
    BAD_PREREQUISITE = (3, 4), (4, 9)
    OVERLAP = (3, 1), (5, 3)
    BAD_FLOW_MOD = (3, 4), (5, 0)
    GROUP_EXISTS = (1, 1), (6, 0)
    INVALID_GROUP = (1, 1), (6, 1)
    UNKNOWN_GROUP = (1, 1), (6, 8)
    BAD_PORT = (4, 0), (7, 0)
    BAD_HARDWARE_ADDRESS = (4, 1), (7, 1)
    METER_EXISTS = (1, 1), (12, 1)
    UNKNOWN_METER = (1, 1), (12, 3)


class Punt(NamedTuple):
    """How a packet goes to the controller. The defaults are those of a table miss."""

    size: int = WHOLE
    reason: int = 0
    table: int = 0
    cookie: int = (1 << 64) - 1
    metadata: int = 0


class PacketOut(NamedTuple):
    buffer_id: int
    in_port: int
    as_flow_mod: bytes  # a rule with its actions, for the decoder
    frame: bytes


class FlowModParts(NamedTuple):
    """`match` and `actions` are as on the wire. A Nicira FlowMod has no match that a reply could hold."""

    buffer_id: int
    match: bytes
    actions: bytes


def kind_of(message: bytes) -> str:
    kinds = _KINDS.get(message[0], ()) if len(message) >= 8 else ()
    kind = kinds[message[1]] if kinds and message[1] < len(kinds) else "unknown"
    return "flow_mod" if kind == "experimenter" and message[8:16] == _NICIRA_FLOW_MOD else kind


def statistics_kind(message: bytes) -> str:
    number, kinds = int.from_bytes(message[8:10]), _STATISTICS[:6] if message[0] == OF10 else _STATISTICS_13
    return kinds[number] if number < len(kinds) else "unknown"


def build(version: int, kind: str, body: bytes = b"", xid: bytes = bytes(4)) -> bytes:
    return struct.pack("!BBH", version, _KINDS[version].index(kind), 8 + len(body)) + xid + body


def reply(request: bytes, kind: str, body: bytes = b"") -> bytes:
    return build(request[0], kind, body, request[4:8])


def error(version: int, request: bytes, why: Error) -> bytes:
    body = struct.pack("!HH", *why.value[version == OF13]) + request[:64]
    return build(version, "error", body, request[4:8].ljust(4, b"\0"))


def widened(port: int) -> int:
    """An OpenFlow 1.0 port number as the model has it."""
    return port | 0xFFFF0000 if port >= OF10_PORTS else port


def match_end(message: bytes, start: int) -> int:
    if message[0] == OF10:
        return start + 40
    return start + (int.from_bytes(message[start + 2 : start + 4]) + 7) // 8 * 8


def flow_mod(
    version: int,
    command: int,
    match: bytes,
    actions: bytes = b"",
    table: int = 0,
    out: tuple[int, int] = (NO_BUFFER, NO_BUFFER),
    cookies: bytes = bytes(16),
) -> bytes:
    """`out` has the port and the group to filter by, and `cookies` the cookie and its mask."""
    if version == OF10:
        body = match + struct.pack("!8xH6xIH2x", command, NO_BUFFER, out[0] & 0xFFFF)
    else:
        body = cookies + struct.pack("!BB6xIII4x", table, command, NO_BUFFER, *out) + match
    return build(version, "flow_mod", body + actions)


def flow_mod_parts(message: bytes) -> FlowModParts:
    if message[8:16] == _NICIRA_FLOW_MOD and message[1] == _KINDS[OF10].index("experimenter"):
        return FlowModParts(int.from_bytes(message[32:36]), b"", b"")
    if message[0] == OF10:
        return FlowModParts(int.from_bytes(message[64:68]), message[8:48], message[72:])
    end = match_end(message, 48)
    return FlowModParts(int.from_bytes(message[32:36]), message[48:end], message[end:])


def packet_out(message: bytes) -> PacketOut:
    version, message = message[0], message.ljust(16 if message[0] == OF10 else 24, b"\0")
    if version == OF10:
        (buffer_id, port, size), start = struct.unpack_from("!IHH", message, 8), 16
        port, actions = widened(port), message[start : start + size]
    else:
        (buffer_id, port, size), start = struct.unpack_from("!IIH", message, 8), 24
        actions = struct.pack("!HH4x", 4, 8 + size) + message[start : start + size]
    port = ReservedPort.CONTROLLER.value if port == ReservedPort.ANY else port
    return PacketOut(
        buffer_id, port, flow_mod(version, 0, ANY_MATCH[version], actions), message[start + size :]
    )


def packet_in(version: int, port: int, frame: bytes, punt: Punt, buffer_id: int | None = None) -> bytes:
    """A packet that isn't buffered goes whole."""
    start = struct.pack("!IH", NO_BUFFER if buffer_id is None else buffer_id, len(frame))
    frame = frame if buffer_id is None else frame[: punt.size]
    if version == OF10:
        return build(version, "packet_in", start + struct.pack("!HBx", port & 0xFFFF, punt.reason) + frame)
    fields = struct.pack("!II", 0x80000004, port)
    fields += struct.pack("!IQ", 0x80000408, punt.metadata) if punt.metadata else b""
    match = struct.pack("!HH", 1, 4 + len(fields)) + fields + bytes(-(4 + len(fields)) % 8)
    start += struct.pack("!BBQ", punt.reason, punt.table, punt.cookie)
    return build(version, "packet_in", start + match + bytes(2) + frame)


def flow_removed(version: int, rule: Rule, match: bytes, reason: int, counts: tuple[int, int]) -> bytes:
    age = (rule.idle_timeout, rule.hard_timeout, 0, 0)[reason] or 1
    start = struct.pack("!QHB", rule.cookie, rule.priority, reason)
    if version == OF10:
        return build(
            version,
            "flow_removed",
            match + start + struct.pack("!xI4xH2xQQ", age, rule.idle_timeout, *counts),
        )
    rest = struct.pack("!BI4xHHQQ", rule.table, age, rule.idle_timeout, rule.hard_timeout, *counts)
    return build(version, "flow_removed", start + rest + match)


def port_address(datapath_id: int, number: int) -> bytes:
    return b"\x0e" + (datapath_id & 0xFFFFFF).to_bytes(3) + (number & 0xFFFF).to_bytes(2)


def port(version: int, switch: str, datapath_id: int, number: int, flags: int) -> bytes:
    config = sum(bit for flag, bit in _CONFIG.items() if flags & flag)
    down = bool(flags & (PortFlag.LINK_DOWN | PortFlag.ADMIN_DOWN))
    name = (switch if number == ReservedPort.LOCAL else f"{switch}-eth{number}").encode("ascii", "replace")[
        -15:
    ]
    address = port_address(datapath_id, number)
    if version == OF10:
        return struct.pack("!H6s16sIII12x", number & 0xFFFF, address, name, config, down, _GIGABIT)
    return struct.pack(
        "!I4x6s2x16sIII12xII", number, address, name, config, down or _LIVE, _GIGABIT, 10**6, 10**6
    )


def features(request: bytes, datapath_id: int, buffers: int, ports: Iterable[bytes]) -> bytes:
    start = struct.pack("!QIB3x", datapath_id, buffers, 254)
    if request[0] == OF10:
        return reply(request, "features_reply", start + struct.pack("!II", 0x87, 0xFFF) + b"".join(ports))
    return reply(request, "features_reply", start + struct.pack("!I4x", 0x0F))
