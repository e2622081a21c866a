"""What a network namespace says about how it routes."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network

Address = IPv4Address | IPv6Address
Prefix = IPv4Network | IPv6Network


class Table(IntEnum):
    """The routing tables that the default rules look in."""

    DEFAULT = 253
    MAIN = 254
    LOCAL = 255


class RouteType(IntEnum):
    """As linux/rtnetlink.h numbers them."""

    UNICAST = 1
    LOCAL = 2
    BROADCAST = 3
    ANYCAST = 4
    MULTICAST = 5
    BLACKHOLE = 6
    UNREACHABLE = 7
    PROHIBIT = 8
    THROW = 9


@dataclass(frozen=True, slots=True)
class Interface:
    index: int
    name: str
    kind: str  # as `ip link` has it; empty for a physical one
    mac: str
    enabled: bool
    carrier: bool
    lower: tuple[str, int] | None  # the router and index of a veth's peer or a VLAN's parent, if it is saved
    forwards: frozenset[int]  # the IP versions of which it routes the packets that come in
    addresses: frozenset[Address]
    neighbours: Mapping[Address, str]  # the permanent ones, with their MAC addresses
    diverted: str  # what takes its packets before they are routed, if anything does
    resolves: bool  # it asks for its neighbours' addresses
    weak_host: bool  # it answers ARP for every address of its router
    own_answers: bool  # and for its own
    proxies: frozenset[int]  # the IP versions in which it may answer for other addresses


@dataclass(frozen=True, slots=True)
class NextHop:
    interface: int
    gateway: Address | None
    encapsulates: bool


@dataclass(frozen=True, slots=True)
class Route:
    table: int
    type: int  # a RouteType, unless the kernel has a newer one
    prefix: Prefix
    metric: int
    hops: tuple[NextHop, ...]  # those that aren't dead
    selective: bool  # it is only for some sources, or one type of service


@dataclass(frozen=True, slots=True)
class PolicyRule:
    """One that a new namespace doesn't have. It may select fewer packets than its members say."""

    priority: int
    source: Prefix
    target: Prefix
    interface: str | None


@dataclass(frozen=True, slots=True)
class Router:
    name: str
    interfaces: Mapping[int, Interface]
    routes: tuple[Route, ...]
    rules: tuple[PolicyRule, ...]
    multicast: frozenset[int]  # the IP versions in which it routes that
    filters: tuple[str, ...]  # what else may drop or alter its packets
