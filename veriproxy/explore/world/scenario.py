"""What the hosts and the network do in an exploration, and its bounds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum

from veriproxy.errors import InputError
from veriproxy.model.topology import Port, Topology

MOST_PACKETS = 250  # of one step
MOST_STEPS = 250


class Expiry(StrEnum):
    """When a rule with a timeout may expire."""

    QUIET = "quiet"  # while nothing is in flight, since timeouts are far longer than delays
    ANY = "any"
    OFF = "off"


@dataclass(frozen=True, slots=True)
class Ping:
    """Echo requests to a host or an address. Unless `concurrent`, each waits for the last one's answer."""

    host: str
    to: str
    count: int = 1
    concurrent: bool = True


@dataclass(frozen=True, slots=True)
class Connect:
    """A TCP handshake, then `data` segments. A duplicate SYN may follow the first at any time."""

    host: str
    to: str
    port: int = 80
    source_port: int | None = None
    data: int = 1
    duplicate_syn: bool = False


@dataclass(frozen=True, slots=True)
class Send:
    """A frame, or a packet in ovs-ofctl's syntax. Source addresses that it leaves out are the host's."""

    host: str
    packet: str | bytes
    count: int = 1


@dataclass(frozen=True, slots=True)
class Discover:
    """Up to `count` of the packets that concolic execution finds."""

    host: str
    count: int = 1


@dataclass(frozen=True, slots=True)
class Move:
    """With `carrier` the ports go down and up. With `announce` the host then sends a gratuitous ARP."""

    host: str
    to: Port | str
    carrier: bool = True
    announce: bool = False


@dataclass(frozen=True, slots=True)
class Fail:
    """The link at this port goes down."""

    port: Port | str


@dataclass(frozen=True, slots=True)
class Restore:
    """The link at this port comes up, once it is down."""

    port: Port | str


@dataclass(frozen=True, slots=True)
class Call:
    """Calls a method of the app, as an operator's request would. It may be written `Class.method`."""

    method: str
    args: tuple[object, ...] = ()


@dataclass(frozen=True, slots=True)
class Wait:
    """Later steps wait until the earlier ones are done and nothing is in flight.

    `expire` is "hard" or "all": time passes until the rules with a hard timeout, or with any, are gone.
    """

    expire: str | None = None


HostStep = Ping | Connect | Send | Discover | Move
ScenarioStep = HostStep | Fail | Restore | Call | Wait


@dataclass(frozen=True, slots=True)
class Scenario:
    """The steps between two waits run concurrently, in every order. docs/explore-model.md has each field."""

    steps: tuple[ScenarioStep, ...] = ()
    arp: bool = False
    burst: int | None = None
    aliases: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    timers: int = 1
    warmup: float = 0
    seed: int = 0
    expiry: Expiry = Expiry.QUIET
    idle_expiry: bool = True
    buffers: int = 256
    counters: bool | None = None
    openflow: str | None = None
    apps: tuple[str, ...] = ()
    lose: int = 0
    duplicate: int = 0
    reorder: int = 0
    spoof: bool = False
    statistics: str = "discovered"
    properties: tuple[str, ...] = ()

    def with_pings(self, topology: Topology, count: int) -> Scenario:
        """In place of its steps, the first host pings the second `count` times at once."""
        if len(topology.hosts) < 2:
            raise InputError(
                f"pings need two hosts, and the configuration has {len(topology.hosts) or 'none'}"
            )
        if not 0 <= count <= MOST_PACKETS:
            raise InputError(f"the number of pings must be from 0 to {MOST_PACKETS}, not {count}")
        first, second = topology.hosts[:2]
        return replace(self, steps=(Ping(first.name, second.name, count),) if count else ())

    def with_discovery(self, topology: Topology, count: int = 1) -> Scenario:
        """After its steps, each host may send `count` discovered packets."""
        return replace(self, steps=(*self.steps, *(Discover(host.name, count) for host in topology.hosts)))
