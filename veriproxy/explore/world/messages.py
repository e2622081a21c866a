"""An OpenFlow message on its way between a switch and the controller."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from os_ken.ofproto import ofproto_parser, ofproto_protocol

from veriproxy import _native
from veriproxy.explore.world import wire
from veriproxy.explore.world.packets import Packet
from veriproxy.model import records
from veriproxy.model.actions import format_actions
from veriproxy.model.change import Change, FlowMod


@dataclass(frozen=True, slots=True)
class Message:
    """`packet` is the one that a packet-in or a packet-out is about, or whose buffer a FlowMod names."""

    data: bytes
    packet: Packet | None = None

    @property
    def kind(self) -> str:
        """Its type, as in "flow_mod". Multipart messages are "stats_request" and "stats_reply"."""
        return wire.kind_of(self.data)

    def changes(self, switch: str) -> list[Change]:
        """What it asks a switch to change. That is nothing if it is malformed."""
        try:
            return list(records.unpack(decode(self.data), lambda _: switch))
        except _native.Undecodable:
            return []

    def parsed(self) -> Any:
        """As os-ken reads it, or None for a type that os-ken can only write."""
        description = ofproto_protocol.ProtocolDesc.__new__(ofproto_protocol.ProtocolDesc)
        description.ofproto, description.ofproto_parser = ofproto_protocol._versions[self.data[0]]
        if self.data[1] not in description.ofproto_parser._MSG_PARSERS:
            return None
        return parse(description, self.data)

    def __str__(self) -> str:
        kind = self.kind
        name, about = kind.replace("_", "-"), f" of {self.packet}" if self.packet else ""
        if kind == "packet_out":
            changes = Message(wire.packet_out(self.data).as_flow_mod).changes("")
            actions = [format_actions(one.rule.actions) for one in changes if isinstance(one, FlowMod)]
            return f"{name}{about}" + "".join(f" actions={text}" for text in actions)
        if kind in ("stats_request", "stats_reply"):
            return f"{wire.statistics_kind(self.data).replace('_', '-')} {name}"
        if kind in ("flow_mod", "group_mod", "port_mod", "flow_removed", "port_status"):
            text = "; ".join(map(str, self.changes("")))
            text = text.removeprefix("delete_strict ") if kind == "flow_removed" else text
            return f"{name} {text}".strip() + (f", releasing {self.packet}" if self.packet else "")
        return name + about


@lru_cache(maxsize=1 << 12)
def decode(message: bytes) -> bytes:
    """The engine's records of a message, for switch 0. Raises Undecodable."""
    return _native.Decoder(0).decode(message) or b""


def parse(datapath: Any, data: bytes) -> Any:
    """os-ken's object for a message."""
    return ofproto_parser.msg(datapath, *ofproto_parser.header(data), bytearray(data))
