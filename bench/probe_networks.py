"""PAZZ's four networks, with routes to a campus's addresses, and the rules that are hidden in them."""

import random
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from ipaddress import IPv4Network
from itertools import product

from bench.common import BenchError
from bench.proxy_routes import Prefix, Routing
from veriproxy import Link, Port, Topology
from veriproxy.model.topology import Host

HIDDEN_PRIORITY = 1000
_GAPS = 4  # of the sixteen /20s in each of the campus's /16s
_SUBNETS, _WEIGHTS = (24, 25, 26, 27, 28, 29), (50, 15, 15, 10, 7, 3)  # what a /24 is cut into, in percent


class Where(StrEnum):
    ROUTED = "Type-p"  # over addresses that have routes
    GAP = "Type-a, in a gap"  # in a /16 of the campus, where it has none
    FAR = "Type-a, far off"  # outside the campus


# Prefix lengths. As in the paper, 35% of the 28 are of Type-p.
SEEDED = {
    Where.FAR: (7, 7, 8, 8, 8, 9),
    Where.GAP: (20, 20, 20, 20, 20, 20, 21, 21, 21, 21, 22, 22),
    Where.ROUTED: (20, 20, 20, 20, 21, 21, 21, 22, 22, 23),
}
SMALLER = {Where.ROUTED: (24, 26, 28, 30, 32) * 4}  # to see how small a rule is still found


@dataclass(frozen=True, slots=True)
class Hidden:
    where: Where
    switch: str
    addresses: IPv4Network
    actions: str

    @property
    def match(self) -> str:
        return f"ip,nw_dst={self.addresses}".removesuffix("/32")

    def flow(self, actions: str | None = None) -> str:
        return f"priority={HIDDEN_PRIORITY},{self.match},actions={actions or self.actions}"


def _topology(names: list[str], cables: list[tuple[Port, Port]], edges: list[Port]) -> Topology:
    links = tuple(Link(*ends) for cable in cables for ends in (cable, cable[::-1]))
    hosts = tuple(Host(f"h{number}", port) for number, port in enumerate(edges))
    return Topology({name: number for number, name in enumerate(names, 1)}, links, hosts)


def grid(side: int) -> Topology:
    """Each switch has a host on port 1."""
    names = {place: "g{}x{}".format(*place) for place in product(range(side), repeat=2)}
    cables = [
        (Port(name, port), Port(names[neighbour], port + 1))
        for (row, column), name in names.items()
        for port, neighbour in ((2, (row, column + 1)), (4, (row + 1, column)))
        if neighbour in names
    ]
    return _topology(list(names.values()), cables, [Port(name, 1) for name in names.values()])


def fat_tree() -> Topology:
    """k=4. Each edge switch has hosts on ports 1 and 2."""
    pairs, cables = list(product(range(4), range(2))), []
    for (pod, one), other in product(pairs, range(2)):
        cables.append((Port(f"e{pod}x{one}", 3 + other), Port(f"a{pod}x{other}", 1 + one)))
        cables.append((Port(f"a{pod}x{one}", 3 + other), Port(f"c{one}x{other}", 1 + pod)))
    names = sorted({port.switch for cable in cables for port in cable})
    return _topology(names, cables, [Port(f"e{pod}x{one}", port) for pod, one in pairs for port in (1, 2)])


class Campus:
    """`count` subnets that fill three quarters of a few /16s. Each is behind a random host's port."""

    def __init__(self, topology: Topology, count: int, chance: random.Random) -> None:
        self.routing = Routing(topology)
        self._chance = chance
        self.prefixes: list[Prefix] = []
        self._areas: dict[Where, list[IPv4Network]] = {where: [] for where in Where}
        self._taken: list[tuple[str, IPv4Network]] = []
        self._blocks: list[IPv4Network] = []
        while len(self.prefixes) < count:
            self._add_block(count)
        self._areas[Where.FAR] = [
            area
            for area in IPv4Network("0.0.0.0/0").subnets(new_prefix=min(SEEDED[Where.FAR]))
            if not any(map(area.overlaps, self._blocks))
        ]
        chance.shuffle(self.prefixes)

    def _add_block(self, count: int) -> None:
        chance = self._chance
        block = IPv4Network((chance.randrange(1 << 8, 224 << 8) << 16, 16))
        if block in self._blocks:
            return
        self._blocks.append(block)
        areas = chance.sample(list(block.subnets(new_prefix=20)), 16)
        self._areas[Where.GAP] += areas[:_GAPS]
        for area in areas[_GAPS:]:
            subnets = [
                subnet
                for part in area.subnets(new_prefix=24)
                for subnet in part.subnets(new_prefix=chance.choices(_SUBNETS, _WEIGHTS)[0])
            ]
            room = count - len(self.prefixes)
            if not room or room >= len(subnets):
                self._areas[Where.ROUTED if room else Where.GAP].append(area)
            self.prefixes += (
                Prefix(int(subnet[0]), subnet.prefixlen, chance.choice(self.routing.topology.hosts).at)
                for subnet in subnets[:room]
            )

    def hide(self, lengths: Mapping[Where, Sequence[int]]) -> Iterator[Hidden]:
        """Each on a random switch."""
        chance, ports = self._chance, self.routing.ports()
        for where, some in lengths.items():
            for length in some:
                switch, addresses = self._place(where, length)
                outputs = [f"output:{port}" for port in ports[self.routing.ids[switch]]]
                yield Hidden(
                    where, switch, addresses, chance.choice(outputs + ["drop"] * (where is Where.ROUTED))
                )

    def _place(self, where: Where, length: int) -> tuple[str, IPv4Network]:
        for _ in range(10_000):
            switch, area = (
                self._chance.choice(list(self.routing.ids)),
                self._chance.choice(self._areas[where]),
            )
            offset = self._chance.getrandbits(length - area.prefixlen) << 32 - length
            addresses = IPv4Network((int(area[0]) + offset, length))
            # Two that differ in one bit would be, to any probe, one rule of twice the size.
            if all(switch != other or _distance(addresses, taken) > 1 for other, taken in self._taken):
                self._taken.append((switch, addresses))
                return switch, addresses
        raise BenchError(f"there is no room for another hidden /{length}")


def _distance(one: IPv4Network, other: IPv4Network) -> int:
    """How many bits have to be flipped to get from one into the other."""
    return ((int(one[0]) ^ int(other[0])) & int(one.netmask) & int(other.netmask)).bit_count()
