"""The messages off the hot path: features, ports, table misses and errors. os-ken knows their layouts."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any

from veriproxy.model.change import Miss
from veriproxy.model.topology import PortFlag
from veriproxy.openflow import frames
from veriproxy.openflow.frames import Type, Version, number_at

_FEATURES_SIZE = 32
_PORT_STATUS_SIZE = 16  # up to the port
_PORT_DELETED = 1
_OF10_PORT_MAX = 0xFF00
_NX_ERROR, _EXPERIMENTER_ERROR = 0xB0C2, 0xFFFF


class BadMessage(ValueError):
    """A well-framed message from the switch can't be read."""


@dataclass(frozen=True, slots=True)
class PortState:
    """A port as its switch describes it."""

    number: int
    flags: PortFlag
    name: str = ""


@cache
def _os_ken(version: int) -> Any:
    """os-ken's parser module. It has none for 1.1, whose ports and errors are those of 1.2."""
    minor = 2 if version == Version.OF11 else version - 1
    return import_module(f"os_ken.ofproto.ofproto_v1_{minor}_parser")


def load_parsers() -> None:
    """Imports them all now, so that no switch waits for that."""
    for version in Version:
        _os_ken(version)


def datapath_id(features: bytes) -> int:
    if len(features) < _FEATURES_SIZE:
        raise BadMessage("its features reply is too short")
    return number_at(features, 8, 8)


def is_auxiliary(features: bytes) -> bool:
    return features[0] >= Version.OF13 and features[21] != 0


def ports_in_features(features: bytes) -> list[PortState]:
    """Before OpenFlow 1.3, the ports follow the features."""
    return list(_ports(features, _FEATURES_SIZE))


def lists_all_ports(features: bytes) -> bool:
    """A features reply with no room for another port has probably left some out."""
    return features[0] < Version.OF13 and len(features) + _port_size(features[0]) <= frames.LONGEST_FRAME


def ports_in_description(reply: bytes) -> list[PortState]:
    return list(_ports(reply, _multipart_body(reply)))


def port_status(message: bytes) -> PortState:
    port = next(_ports(message, _PORT_STATUS_SIZE), None)
    if port is None:
        raise BadMessage("its port-status message is too short")
    return PortState(port.number, PortFlag(0)) if message[8] == _PORT_DELETED else port


def _multipart_body(reply: bytes) -> int:
    return 12 if reply[0] == Version.OF10 else 16


def _port_size(version: int) -> int:
    ofproto = _os_ken(version).ofproto
    return int(ofproto.OFP_PHY_PORT_SIZE if version == Version.OF10 else ofproto.OFP_PORT_SIZE)


def _ports(message: bytes, offset: int) -> Iterator[PortState]:
    version = message[0]
    parser, least = _os_ken(version), _port_size(version)
    while offset < len(message):
        size = number_at(message, offset + 4, 2) if version >= Version.OF14 else least
        if not least <= size <= len(message) - offset:
            raise BadMessage("a port's description has a wrong length")
        # The properties that follow from 1.4 on say nothing about forwarding, so os-ken isn't given them.
        fixed = message[offset : offset + least]
        port = (parser.OFPPhyPort if version == Version.OF10 else parser.OFPPort).parser(fixed, 0)
        reserved = version == Version.OF10 and port.port_no >= _OF10_PORT_MAX
        name = port.name.partition(b"\0")[0].decode(errors="replace")
        yield PortState(
            port.port_no | (0xFFFF0000 if reserved else 0), _port_flags(port, parser.ofproto), name
        )
        offset += size


def _port_flags(port: Any, ofproto: Any) -> PortFlag:
    flags = PortFlag.PRESENT
    if port.state & ofproto.OFPPS_LINK_DOWN:
        flags |= PortFlag.LINK_DOWN
    if port.config & ofproto.OFPPC_PORT_DOWN:
        flags |= PortFlag.ADMIN_DOWN
    for flag in (PortFlag.NO_RECV, PortFlag.NO_FLOOD, PortFlag.NO_FWD, PortFlag.NO_PACKET_IN):
        if port.config & getattr(ofproto, f"OFPPC_{flag.name}", 0):
            flags |= flag
    return flags


def default_miss(version: Version) -> Miss:
    """What Open vSwitch does with a packet that no rule matches, while a controller speaks `version`."""
    return Miss.CONTROLLER if version < Version.OF13 else Miss.DROP


def table_misses(reply: bytes) -> dict[int, Miss]:
    """Each table's miss rule, from the table statistics of OpenFlow 1.1 or 1.2."""
    size, config = (88, 60) if reply[0] == Version.OF11 else (128, 100)
    start = _multipart_body(reply)
    if (len(reply) - start) % size:
        raise BadMessage("its table statistics have a wrong length")
    settings = {reply[at]: number_at(reply, at + config, 4) & 3 for at in range(start, len(reply), size)}
    # In 1.1 Open vSwitch sends 1, 2 and 3 for the standard's 0, 1 and 2, and 0 for a table never set.
    if reply[0] == Version.OF11 and {1, 2} & set(settings.values()):
        raise BadMessage("in OpenFlow 1.1, switches differ on what its table-miss setting means")
    misses = (Miss.CONTROLLER, Miss.CONTINUE, Miss.DROP, Miss.DROP)
    return {table: misses[setting] for table, setting in settings.items()}


def follows_a_delete(flow_removed: bytes) -> bool:
    """Whether a FlowMod or GroupMod removed the rule, and not a timeout or an eviction."""
    version = flow_removed[0]
    if frames.type_of(flow_removed) is Type.EXPERIMENTER:
        offset = 26
    else:
        offset = 58 if version == Version.OF10 else 9 if version == Version.OF15 else 18
    return number_at(flow_removed, offset, 1) in (2, 3)  # OFPRR_DELETE, OFPRR_GROUP_DELETE


def quoted_request(error: bytes) -> bytes:
    """The start of the message that an error answers."""
    return error[{_NX_ERROR: 20, _EXPERIMENTER_ERROR: 16}.get(number_at(error, 8, 2), 12) :]


def refusal(request: bytes, *, full: bool = False, wrapper: bytes = b"") -> bytes:
    """The EPERM error for a blocked change. It is a FlowMod's where the version has none of its own kind.

    With `full`, it says that the table is full instead. It quotes the `wrapper`, if the request came in one.
    """
    version = min(max(request[0], Version.OF10), Version.OF15)
    ofproto = _os_ken(version).ofproto
    reason = ofproto.OFPET_FLOW_MOD_FAILED, ofproto.OFPFMFC_EPERM
    if full:
        reason = reason[0], ofproto.OFPFMFC_TABLE_FULL if version > Version.OF10 else 0
    elif version >= Version.OF12:
        match frames.type_of(request):
            case Type.GROUP_MOD:
                reason = ofproto.OFPET_GROUP_MOD_FAILED, ofproto.OFPGMFC_EPERM
            case Type.PORT_MOD:
                reason = ofproto.OFPET_PORT_MOD_FAILED, ofproto.OFPPMFC_EPERM
            case Type.TABLE_MOD:
                reason = ofproto.OFPET_TABLE_MOD_FAILED, ofproto.OFPTMFC_EPERM
    return error(version, struct.pack(ofproto.OFP_ERROR_MSG_PACK_STR, *reason), wrapper or request)


def error(version: int, reason: bytes, request: bytes) -> bytes:
    """An error that quotes as much of the request as fits."""
    room = frames.LONGEST_FRAME - frames.HEADER.size
    return frames.build(version, Type.ERROR, frames.xid_of(request), (reason + request)[:room])
