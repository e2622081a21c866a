"""Asks Open vSwitch what it does with a frame, and carries out the datapath actions in its answer.

`ofproto/trace` gives actions, not packets, and stops where the datapath would recirculate. So this plays
the datapath: it edits the frame, and traces it again, parsed anew, at each recirculation.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from ipaddress import ip_address

from veriproxy.lab.ovs import OpenVSwitch
from veriproxy.model.topology import Port, ReservedPort, port_name

from .frames import IPV6, LATER, TAGGED, Frame, label_entry, place

NEW = 0x21  # ct_state: tracked and new

# The datapath's names for the fields of set(LAYER(...)), where they aren't the model's.
_FIELDS = {
    "eth": {"src": "dl_src", "dst": "dl_dst"},
    "ipv4": {"src": "nw_src", "dst": "nw_dst", "tos": "nw_tos", "ttl": "nw_ttl"},
    "ipv6": {
        "src": "ipv6_src",
        "dst": "ipv6_dst",
        "label": "ipv6_label",
        "tclass": "nw_tos",
        "hlimit": "nw_ttl",
    },
    "arp": {"sip": "arp_spa", "tip": "arp_tpa", "op": "arp_op", "sha": "arp_sha", "tha": "arp_tha"},
    "nd": {"target": "nd_target", "sll": "nd_sll", "tll": "nd_tll"},
    **{name: {"src": "tp_src", "dst": "tp_dst"} for name in ("tcp", "udp", "sctp")},
    **{name: {"type": "icmp_type", "code": "icmp_code"} for name in ("icmp", "icmpv6")},
}


@dataclass(frozen=True)
class Copy:
    """A frame that leaves by a port. The datapath doesn't say which switch's controller gets one."""

    port: Port
    frame: Frame
    tun_id: int | None = None  # through a tunnel

    @property
    def shown(self) -> Copy:
        """As much as a trace of the model shows: nothing of what lies under labels."""
        if not self.frame.labels:
            return self
        kept = sum(map(place, ("dl_dst", "dl_src", "dl_type")))
        return replace(self, frame=replace(self.frame, fields=self.frame.fields & kept))


CONTROLLER = Port("", ReservedPort.CONTROLLER)


@dataclass
class Answer:
    copies: list[Copy] = field(default_factory=list)
    hashed: bool = False  # a select group chose by dp_hash
    tracked: bool = False  # the pipeline went on after conntrack
    text: str = ""


@dataclass
class _Packet:
    frame: Frame
    metadata: dict[str, int]
    tunnel: Mapping[str, str] = field(default_factory=dict)


class _Expired(Exception):
    """The switch has forgotten a recirculation id, as it does within a second of a trace."""


def split(text: str) -> Iterator[tuple[str, str]]:
    """The name and the argument of each of "a=1,b(c,d),e"."""
    depth = start = 0
    for at, character in enumerate(text + ","):
        depth += {"(": 1, ")": -1}.get(character, 0)
        if character == "," and not depth:
            name, opener, rest = re.fullmatch(r"([^=(]*)(.?)(.*)", text[start:at]).groups()
            yield name, rest[:-1] if opener == "(" else rest
            start = at + 1


def number(text: str) -> int:
    if re.fullmatch(r"(\w\w:){5}\w\w", text):
        return int(text.replace(":", ""), 16)
    return int(ip_address(text)) if "." in text or ":" in text else int(text, 0)


def _label(argument: str) -> int:
    return label_entry(**{f"mpls_{key}": number(value) for key, value in split(argument)})


class Datapath:
    """Make it once the bridges have their ports."""

    def __init__(self, ovs: OpenVSwitch) -> None:
        self._ovs = ovs
        self._ports: dict[tuple[str, str], Port] = {}  # by datapath port and a tunnel's far end
        bridge = ""
        for line in ovs.appctl("dpif/show").splitlines():
            if heading := re.fullmatch(r"  (\S+):", line):
                bridge = heading[1]
            elif row := re.match(r"    \S+ (\d+)/(\d+):(?:.*remote_ip=([\d.]+))?", line):
                port = ReservedPort.LOCAL if row[1] == "65534" else int(row[1])
                self._ports[row[2], row[3] or ""] = Port(bridge, port)

    def forward(
        self, port: Port, frame: Frame, metadata: Mapping[str, int], dp_hash: int = 1, ct_state: int = NEW
    ) -> Answer:
        """What the bridge, and those patched to it, send. `metadata` is what arrives beside the frame."""
        for _ in range(10):
            run = _Run(self._ovs, self._ports, port, dp_hash, ct_state)
            try:
                run.trace(_Packet(frame, dict(metadata)))
            except _Expired:
                continue
            return run.answer
        raise AssertionError(f"recirculation ids keep expiring:\n{run.answer.text}")


class _Run:
    def __init__(
        self, ovs: OpenVSwitch, ports: Mapping[tuple[str, str], Port], port: Port, dp_hash: int, ct_state: int
    ) -> None:
        self.ovs, self.ports, self.port, self.dp_hash, self.ct_state = ovs, ports, port, dp_hash, ct_state
        self.answer = Answer()

    def trace(self, packet: _Packet) -> None:
        beside = [f"{name}={value:#x}" for name, value in packet.metadata.items() if value]
        if any(term.startswith("tun_") for term in beside):
            beside.append("tun_dst=192.0.2.99")  # or the switch takes it that there is no tunnel
        flow = ",".join([f"in_port={port_name(self.port.number)}", *beside])
        text = self.ovs.appctl("ofproto/trace", self.port.switch, flow, bytes(packet.frame).hex())
        text = text.partition("\n=====")[0]  # what follows is its own guess at conntrack
        self.answer.text += re.sub(r"(?m)^(Final flow.*|Megaflow.*|-*)\n", "", text) + "\n"
        if "Recirculation context not found" in text:
            raise _Expired
        self.execute(re.search(r"^Datapath actions: (.*)", text, re.MULTILINE)[1], packet)

    def execute(self, actions: str, packet: _Packet) -> None:
        packet = replace(packet, metadata=dict(packet.metadata))
        for name, argument in split(actions):
            if name.isdigit():
                self.output(name, packet)
            elif name == "userspace":
                assert "controller(" in argument
                self.answer.copies.append(Copy(CONTROLLER, packet.frame))
            elif name == "clone":
                self.execute(argument, packet)
            elif name == "hash":
                self.answer.hashed = True
                packet.metadata["dp_hash"] = self.dp_hash
            elif name == "recirc":
                self.answer.tracked |= "ct_state" in packet.metadata
                self.trace(replace(packet, metadata={**packet.metadata, "recirc_id": number(argument)}))
            elif name == "ct":
                self.track(dict(split(argument)), packet)
            elif name == "ct_clear":
                packet.metadata = {k: v for k, v in packet.metadata.items() if not k.startswith("ct_")}
            elif name == "set":
                self.set(*next(split(argument)), packet)
            elif name not in ("drop", "meter"):
                packet.frame = _push_or_pop(name, argument, packet.frame)

    def output(self, datapath_port: str, packet: _Packet) -> None:
        if port := self.ports.get((datapath_port, "")):
            self.answer.copies.append(Copy(port, packet.frame))
        else:
            port = self.ports[datapath_port, packet.tunnel["dst"]]
            self.answer.copies.append(Copy(port, packet.frame, number(packet.tunnel.get("tun_id", "0"))))

    def track(self, options: Mapping[str, str], packet: _Packet) -> None:
        """Conntrack, for a connection with no marks but this action's. NAT takes its one address."""
        packet.metadata.update(ct_state=self.ct_state, ct_zone=number(options.get("zone", "0")))
        for name in ("mark", "label"):
            packet.metadata[f"ct_{name}"] = number(options.get(name, "0").partition("/")[0])
        for side, address in split(options.get("nat", "")):
            if address:
                prefix = "ipv6" if packet.frame["dl_type"] == IPV6 else "nw"
                packet.frame = packet.frame.set(f"{prefix}_{side}", number(address))

    def set(self, layer: str, argument: str, packet: _Packet) -> None:
        if layer == "tunnel":
            packet.tunnel = dict(split(argument))
        elif layer == "mpls":
            packet.frame = replace(packet.frame, labels=(_label(argument), *packet.frame.labels[1:]))
        elif layer == "skb_mark":
            value, _, mask = argument.partition("/")
            kept = packet.metadata.get("pkt_mark", 0) & ~number(mask or "-1")
            packet.metadata["pkt_mark"] = kept | number(value)
        elif layer != "skb_priority":
            for key, text in split(argument):
                packet.frame = packet.frame.set(_FIELDS[layer][key], *map(number, text.split("/")))
            if packet.frame["nw_frag"] & LATER:  # it has no transport header to write to
                packet.frame = packet.frame.set("tp_src", 0).set("tp_dst", 0)


def _push_or_pop(name: str, argument: str, frame: Frame) -> Frame:
    values = {key: number(value) for key, value in split(argument) if key}
    if name == "push_vlan":
        return replace(frame, tags=(values["pcp"] << 13 | TAGGED | values["vid"], *frame.tags))
    if name == "pop_vlan":
        return replace(frame, tags=frame.tags[1:])
    labels = {"push_mpls": lambda: (_label(argument), *frame.labels), "pop_mpls": lambda: frame.labels[1:]}
    return replace(frame, labels=labels[name]()).set("dl_type", values["eth_type"])
