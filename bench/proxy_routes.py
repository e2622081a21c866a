"""The FlowMods of the proxy's experiments: shortest routes from every switch to many IPv4 prefixes."""

import random
import struct
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

from bench.common import SEED
from bench.proxy_ways import datapath_ids
from veriproxy import Link, Port, Topology

ADD_SIZE, DELETE_SIZE = 96, 72  # bytes
IN_PORT = 0xFFFFFFF8
_ADD, _DELETE_STRICT = 0, 4
_FAN_OUT = 32
# Half are /24, and the rest are shorter, roughly as in a BGP table.
_LENGTHS, _WEIGHTS = (24, 23, 22, 21, 20, 19, 18), (52, 10, 12, 7, 8, 6, 5)

Streams = dict[int, bytes]  # what to send to each datapath id


def message(kind: int, xid: int = 0, body: bytes = b"") -> bytes:
    return struct.pack("!BBHI", 4, kind, 8 + len(body), xid) + body


@dataclass(frozen=True, slots=True)
class Prefix:
    """Addresses that leave the network at `home`."""

    address: int
    length: int
    home: Port

    def flow_mod(self, port: int | None, priority: int | None = None) -> bytes:
        """Adds its route, or deletes it if there is no `port`. The priority is the length by default."""
        command, priority = _ADD if port else _DELETE_STRICT, self.length if priority is None else priority
        head = struct.pack("!17xB4xH3I4x", command, priority, *[0xFFFFFFFF] * 3)
        mask = 0xFFFFFFFF << (32 - self.length) & 0xFFFFFFFF
        match = struct.pack("!HHIHIII2x", 1, 22, 0x80000A02, 0x800, 0x80001908, self.address, mask)
        output = struct.pack("!HH4xHHI8x", 4, 24, 0, 16, port) if port else b""
        return message(14, self.address, head + match + output)


def tree(size: int, first_id: int = 1, fan_out: int = _FAN_OUT) -> Topology:
    """Port 2 leads to a switch's parent, and those from 3 to its children."""
    names = [f"s{first_id + place}" for place in range(size)]
    cables = [
        (Port(name, 2), Port(names[place // fan_out], 3 + place % fan_out))
        for place, name in enumerate(names[1:])
    ]
    links = tuple(Link(*ends) for cable in cables for ends in (cable, cable[::-1]))
    return Topology({name: first_id + place for place, name in enumerate(names)}, links)


class Routing:
    """A network's exits are its hosts' ports, or without hosts, port 1 of each switch."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.ids = datapath_ids(topology)
        self._exits = [host.at for host in topology.hosts] or [Port(name, 1) for name in self.ids]
        self._links_to: dict[str, list[Link]] = defaultdict(list)
        for link in topology.links:
            self._links_to[link.target.switch].append(link)
        self.towards = cache(self._towards)

    def ports(self) -> dict[int, list[int]]:
        """For each datapath id."""
        ports = defaultdict(list)
        for port in (*self._exits, *(link.source for link in self.topology.links)):
            ports[self.ids[port.switch]].append(port.number)
        return ports

    def prefixes(self, count: int) -> list[Prefix]:
        """In random order. None contains another, so the routes have no loop in whatever order they land."""
        chance = random.Random(SEED)
        blocks = chance.sample(range(1 << 10, 224 << 10), count)  # the /18s of unicast space
        prefixes = []
        for block, length in zip(blocks, chance.choices(_LENGTHS, _WEIGHTS, k=count), strict=True):
            address = block << 14 | chance.getrandbits(length - 18) << (32 - length)
            prefixes.append(Prefix(address, length, chance.choice(self._exits)))
        return prefixes

    def _towards(self, home: str) -> dict[str, list[int]]:
        """For each other switch, the ports by which a shortest path to `home` leaves."""
        ports: dict[str, list[int]] = {}
        frontier = [home]
        while frontier:
            found = defaultdict(list)
            for link in (link for switch in frontier for link in self._links_to[switch]):
                if link.source.switch != home and link.source.switch not in ports:
                    found[link.source.switch].append(link.source.number)
            ports |= found
            frontier = list(found)
        return ports

    def routes(self, prefix: Prefix, turn: int = 0) -> Iterator[tuple[int, bytes]]:
        """Each switch's datapath id and FlowMod. Of equally short paths, each `turn` takes the next."""
        flow_mod = cache(prefix.flow_mod)
        yield self.ids[prefix.home.switch], flow_mod(prefix.home.number)
        for switch, ports in self.towards(prefix.home.switch).items():
            number = self.ids[switch]
            yield number, flow_mod(ports[((prefix.address >> 14) + number + turn) % len(ports)])

    def adds(self, prefixes: Sequence[Prefix], turn: int = 0) -> Streams:
        streams = defaultdict(list)
        for prefix in prefixes:
            for number, flow_mod in self.routes(prefix, turn):
                streams[number].append(flow_mod)
        return {number: b"".join(flow_mods) for number, flow_mods in streams.items()}

    def deletes(self, prefixes: Sequence[Prefix]) -> Streams:
        return dict.fromkeys(self.ids.values(), b"".join(prefix.flow_mod(None) for prefix in prefixes))
