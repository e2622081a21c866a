"""Switches, ports, links and hosts: the network apart from its rules."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum, IntFlag


class ReservedPort(IntEnum):
    """Ports have OpenFlow 1.3's numbers, whatever version they came in."""

    UNSET = 0xFFFFFFF7
    IN_PORT = 0xFFFFFFF8
    TABLE = 0xFFFFFFF9
    NORMAL = 0xFFFFFFFA
    FLOOD = 0xFFFFFFFB
    ALL = 0xFFFFFFFC
    CONTROLLER = 0xFFFFFFFD
    LOCAL = 0xFFFFFFFE
    ANY = 0xFFFFFFFF


def port_name(number: int) -> str:
    """A port number as ovs-ofctl prints it."""
    return ReservedPort(number).name if number >= ReservedPort.UNSET else str(number)


class PortFlag(IntFlag):
    """A port's state and configuration. PRESENT alone is a port that is up."""

    PRESENT = 1
    ADMIN_DOWN = 2
    LINK_DOWN = 4
    NO_RECV = 8
    NO_FLOOD = 16
    NO_FWD = 32
    NO_PACKET_IN = 64


class LinkKind(IntEnum):
    """What crosses a link beside the packet."""

    AUTO = 0  # the tunnel fields that the sender's rules set
    WIRE = 1  # nothing
    PATCH = 2  # pkt_mark; and the packet is not parsed again
    TUNNEL = 3  # all tunnel fields


@dataclass(frozen=True, slots=True, order=True)
class Port:
    """One port of one switch, written SWITCH:PORT."""

    switch: str
    number: int

    def __str__(self) -> str:
        return f"{self.switch}:{port_name(self.number)}"


@dataclass(frozen=True, slots=True)
class Link:
    """One direction of a link."""

    source: Port
    target: Port
    kind: LinkKind = LinkKind.AUTO


@dataclass(frozen=True, slots=True)
class Host:
    """A named machine at an edge port."""

    name: str
    at: Port
    ip: str | None = None
    mac: str | None = None
    vlan: int | None = None


@dataclass(frozen=True, slots=True)
class Topology:
    """The switches by name, each with its datapath id if that is known, and what joins them."""

    switches: Mapping[str, int | None] = field(default_factory=dict)
    links: tuple[Link, ...] = ()
    hosts: tuple[Host, ...] = ()
    vlan_limit: int = 1  # how many tags a switch can match: 1 or 2
    port_names: Mapping[str, Mapping[str, int]] = field(default_factory=dict)  # by switch: their numbers
