"""P4CONSIST's topologies, with generated rules and seeded faults, in the layout of p4lang/tutorials."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from ipaddress import IPv4Address
from itertools import product
from pathlib import Path
from random import Random
from socket import inet_ntoa
from typing import Any

from bench import p4_program as program
from veriproxy import Port

SINK = "sink"
VLANS = (10, 20, 30, 40, 50)
_SUBNETS, _FILLER = int(IPv4Address("172.16.0.0")), int(IPv4Address("10.64.0.0"))
_FILLER_VLAN = 1


@dataclass(frozen=True, slots=True)
class Shape:
    """Switches are numbered from 1."""

    links: tuple[tuple[int, int], ...]
    sources: tuple[int, ...]
    sink: int


def grid(side: int) -> Shape:
    """From one corner to the opposite one."""
    cells = range(1, side * side + 1)
    links = [(n, n + 1) for n in cells if n % side] + [(n, n + side) for n in cells if n + side in cells]
    return Shape(tuple(links), (1,), cells[-1])


def fat_tree(sources: int = 1) -> Shape:
    """Switches 1 to 4 are the core, 5 to 12 aggregation, and 13 to 20 the edge. Each host has its own pod."""
    links = []
    for pod, upper, other in product(range(4), range(2), range(2)):
        links += [(1 + 2 * upper + other, 5 + 2 * pod + upper), (5 + 2 * pod + upper, 13 + 2 * pod + other)]
    return Shape(tuple(links), (13, 15, 17)[:sources], 20)


class Damage(StrEnum):
    # The paper's: the packet still arrives
    PATH = "path"  # by way of another switch
    PORT = "port"  # over the parallel link
    RULE = "rule"  # by a rule with another id
    # Silent: it never does
    DROP = "drop"
    LOOP = "loop"


PAPERS = (Damage.PATH, Damage.PORT, Damage.RULE)
SILENT = (Damage.DROP, Damage.LOOP)


@dataclass(frozen=True, slots=True)
class Route:
    """One entry. A flow is a subnet in a VLAN."""

    at: Port  # the ingress port that it matches
    flow: int
    out: int | None  # None drops
    rule: int


@dataclass(frozen=True, slots=True)
class Seeded:
    damage: Damage
    right: Route
    wrong: Route


class Fabric:
    """Each switch routes each flow from each ingress port, by a random one of the shortest ways to the sink.

    The links of the sink's switch are doubled. Switches with fewer ports are filled up to `rules` with
    entries that no probe can reach.
    """

    def __init__(self, shape: Shape, rules: int, chance: Random) -> None:
        self.rules = rules
        self.ports: dict[str, list[int]] = {f"s{n}": [] for n in sorted({*sum(shape.links, ())})}
        self.peers: dict[Port, Port] = {}
        for link in shape.links:
            for _ in range(2 if shape.sink in link else 1):
                one, other = (self._new_port(f"s{number}") for number in link)
                self.peers |= {one: other, other: one}
        self.sources = {f"h{n}": self._new_port(f"s{at}") for n, at in enumerate(shape.sources, 1)}
        self.sink = Port(f"s{shape.sink}", len(self.ports[f"s{shape.sink}"]) + 1)
        self.flows = rules // max(map(len, self.ports.values()))
        self._out = {at: chance.choices(ways, k=self.flows) for at, ways in self._ways()}
        self._matches = [(_dotted(address), *rest) for address, *rest in map(subnet, range(self.flows))]

    def _new_port(self, switch: str) -> Port:
        self.ports[switch].append(len(self.ports[switch]) + 1)
        return Port(switch, self.ports[switch][-1])

    def _ways(self) -> Iterator[tuple[Port, list[int]]]:
        """For each ingress port, the ports that lead nearer: not back to the sender, if there is a choice."""
        distance, queue = {self.sink.switch: 0}, [self.sink.switch]
        for switch in queue:
            for peer in self._neighbours(switch).values():
                if peer not in distance:
                    distance[peer] = distance[switch] + 1
                    queue.append(peer)
        for switch, numbers in self.ports.items():
            around = self._neighbours(switch)
            nearer = [out for out, peer in around.items() if distance[peer] < distance[switch]]
            for number in numbers:
                onward = [out for out in nearer if around[out] != around.get(number)]
                yield Port(switch, number), onward or nearer or [self.sink.number]

    def _neighbours(self, switch: str) -> dict[int, str]:
        return {port.number: peer.switch for port, peer in self.peers.items() if port.switch == switch}

    def route(self, at: Port, flow: int) -> Route:
        return Route(at, flow, self._out[at][flow], (at.number - 1) * self.flows + flow + 1)

    def path(self, at: Port, flow: int, wrong: Route | None = None) -> list[Route] | None:
        """None if the flow doesn't arrive."""
        routes: list[Route] = []
        while True:
            route = wrong if wrong and wrong.at == at else self.route(at, flow)
            if route.out is None or route in routes:
                return None
            routes.append(route)
            if Port(at.switch, route.out) == self.sink:
                return routes
            at = self.peers[Port(at.switch, route.out)]

    def faults(self, kinds: Sequence[Damage], each: int, chance: Random) -> list[Seeded]:
        """`each` for every source, of the kinds in turn, at random hops. No two are in one flow."""
        flows = iter(chance.sample(range(self.flows), self.flows))
        seeded = []
        for source, number in product(self.sources.values(), range(each)):
            choices: list[Seeded] = []
            while not choices:
                choices = list(self._choices(kinds[number % len(kinds)], source, next(flows), chance))
            seeded.append(chance.choice(choices))
        return seeded

    def _choices(self, damage: Damage, source: Port, flow: int, chance: Random) -> Iterator[Seeded]:
        for right in self.path(source, flow) or ():
            if damage is Damage.RULE:
                other = (right.rule + chance.randrange(self.rules - 1)) % self.rules + 1
                yield Seeded(damage, right, replace(right, rule=other))
            elif damage is Damage.DROP:
                yield Seeded(damage, right, replace(right, out=None))
            around = self._neighbours(right.at.switch)
            for out in around.keys() - {right.out}:
                wrong = replace(right, out=out)
                kind = Damage.PORT if around[out] == around.get(right.out or 0) else Damage.PATH
                if damage is (kind if self.path(source, flow, wrong) else Damage.LOOP):
                    yield Seeded(damage, right, wrong)

    def write(self, folder: Path) -> None:
        program.write_program(folder)
        places = self.sources | {SINK: self.sink}
        hosts = {
            name: {"ip": f"{self.address(name)}/24", "mac": f"08:00:00:00:00:{number:02x}"}
            for number, name in enumerate(places, 1)
        }
        links = [[name, _spelt(port)] for name, port in places.items()]
        links += [[_spelt(one), _spelt(other)] for one, other in self.peers.items() if one < other]
        switches = {name: {"runtime_json": f"{name}-runtime.json"} for name in self.ports}
        topology = {"hosts": hosts, "switches": switches, "links": links}
        (folder / "topology.json").write_text(json.dumps(topology, indent=1))
        for name in self.ports:
            runtime = {"target": "bmv2", "p4info": program.P4INFO, "bmv2_json": program.BMV2_JSON}
            text = json.dumps(runtime | {"table_entries": []}).replace(
                "[]", f"[{', '.join(self._entries(name))}]"
            )
            (folder / f"{name}-runtime.json").write_text(text)

    def address(self, host: str) -> str:
        return _dotted(_SUBNETS + 10) if host == SINK else f"10.0.{host[1:]}.1"

    def _entries(self, switch: str) -> Iterator[str]:
        """As JSON. Filling in a template is several times quicker than encoding millions of objects."""
        trace = {"table": program.TRACE_TABLE, "default_action": True, "action_name": program.TRACE}
        yield json.dumps(trace | {"action_params": {"swid": int(switch[1:])}})
        template = json.dumps(_entry(switch, "%s", "%d", "%d", "%d", "%d", "%d")).replace('"%d"', "%d")
        for number in self.ports[switch]:
            first = (number - 1) * self.flows + 1
            for rule, (match, out) in enumerate(
                zip(self._matches, self._out[Port(switch, number)], strict=True), first
            ):
                yield template % (*match, number, out, rule)
        for rule in range(len(self.ports[switch]) * self.flows + 1, self.rules + 1):
            yield template % (_dotted(_FILLER + rule), 32, _FILLER_VLAN, 1, 2, rule)


def subnet(flow: int) -> tuple[int, int, int]:
    """Its address, prefix length and VLAN. Every fourth subnet is a /26 inside the /24 before it."""
    number, vlan = divmod(flow, len(VLANS))
    if number % 4 == 3:
        return _SUBNETS + (number - 1 << 8), 26, VLANS[vlan]
    return _SUBNETS + (number << 8), 24, VLANS[vlan]


def entry(route: Route) -> dict[str, Any]:
    """As a runtime file has it."""
    address, length, vlan = subnet(route.flow)
    return _entry(route.at.switch, _dotted(address), length, vlan, route.at.number, route.out, route.rule)


def _entry(switch: str, *values: object) -> dict[str, Any]:
    address, length, vlan, port, out, rule = values
    match = {
        "hdr.ipv4.dstAddr": [address, length],
        "hdr.dot1q.vlan": vlan,
        "standard_metadata.ingress_port": port,
    }
    if out is None:
        return {"table": program.TABLE, "match": match, "action_name": program.DROP, "action_params": {}}
    params = {"dstAddr": f"08:00:00:00:{switch[1:]:0>2}:00", "port": out, "rule": rule}
    return {"table": program.TABLE, "match": match, "action_name": program.FORWARD, "action_params": params}


def _dotted(address: int) -> str:
    return inet_ntoa(address.to_bytes(4))


def _spelt(port: Port) -> str:
    return f"{port.switch}-p{port.number}"
