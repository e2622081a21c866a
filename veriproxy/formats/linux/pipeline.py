"""Writes a Linux router as the rules and groups of a switch that forwards as it does.

Table 0 takes what is for the router itself, and lets in what may be forwarded. Table 1 is the main routing
table, and table 2 the one named `default`. Table 3 has the neighbours that answer on each veth pair.
"""

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from ipaddress import ip_network

from veriproxy.formats.linux.router import (
    Address,
    Interface,
    NextHop,
    Prefix,
    Route,
    Router,
    RouteType,
    Table,
)
from veriproxy.model.topology import PortFlag, ReservedPort, port_name

NO_NEIGHBOUR = "no-neighbour"  # a port that is down, for packets whose gateway doesn't answer

_TABLES = {Table.MAIN: 1, Table.DEFAULT: 2}
_NEIGHBOURS = 3
# The priorities in table 0.
_DIVERTED, _MARTIAN, _CONTESTED, _LOCAL, _POLICY, _FORWARDED = 5000, 4000, 3000, 2000, 1000, 100
_ANY_WAY = "load:0->in_port"  # a switch wouldn't send a packet back out of the port that it came in by
_PROTOCOLS = {4: "ip", 6: "ipv6"}
_MULTICAST = (ip_network("224.0.0.0/4"), ip_network("ff00::/8"))
_MARTIANS = tuple(
    map(ip_network, ("0.0.0.0/32", "127.0.0.0/8", "255.255.255.255/32", "::/128", "::1/128", "fe80::/10"))
)
_OWN = (RouteType.LOCAL, RouteType.BROADCAST, RouteType.ANYCAST, RouteType.MULTICAST)
_DISCARDS = (RouteType.BLACKHOLE, RouteType.UNREACHABLE, RouteType.PROHIBIT)
_EDGE_KINDS = ("", "veth", "dummy", "tun")  # what leaves by these, with no link, has left the network
_HIGHEST_INDEX = 49_000  # that is kept as a port's number


class Pipeline:
    """`flows`, `groups` and `unmodelled` are complete once it is made."""

    def __init__(self, router: Router, routers: Mapping[str, Router], owners: Mapping[Address, str]) -> None:
        """`owners` has a router for each address that any has."""
        self._router, self._routers, self._owners = router, routers, owners
        self.numbers = port_numbers(router)
        self._lost = max((n for n in self.numbers.values() if n < ReservedPort.UNSET), default=0) + 1
        self._groups: dict[tuple[str, ...], int] = {}
        self._on_link: set[tuple[int, int]] = set()  # the interfaces and IP versions that table 3 serves
        self._loses = False
        self.unmodelled: dict[str, None] = {}
        self.flows = [*self._admission(), *self._routing()]
        self.flows += self._neighbours()

    @property
    def groups(self) -> list[str]:
        return [
            f"group_id={number},type=select," + ",".join(f"bucket=actions={way}" for way in ways)
            for ways, number in self._groups.items()
        ]

    def ports(self) -> dict[int, tuple[str, PortFlag]]:
        ports = {ReservedPort.LOCAL.value: ("lo", PortFlag.PRESENT)}
        for one in self._router.interfaces.values():
            if one.kind != "loopback":
                down = PortFlag.ADMIN_DOWN * (not one.enabled) | PortFlag.LINK_DOWN * (not one.carrier)
                ports[self.numbers[one.index]] = (_plain(one.name), PortFlag.PRESENT | down)
        if self._loses:
            ports[self._lost] = (NO_NEIGHBOUR, PortFlag.PRESENT | PortFlag.LINK_DOWN)
        return ports

    def _unknown(self, what: str) -> str:
        self.unmodelled[what] = None
        return f"unknown({json.dumps(_plain(what))})"

    # Table 0

    def _admission(self) -> Iterator[str]:
        router = self._router
        for one in router.interfaces.values():
            port = port_name(self.numbers[one.index])
            if one.diverted:
                yield _flow(
                    0, _DIVERTED, f"in_port={port}", self._unknown(f"{one.name} feeds {one.diverted}")
                )
                continue
            for version in (4, 6) if one.kind == "loopback" else sorted(one.forwards):
                yield _flow(
                    0, _FORWARDED, f"{_PROTOCOLS[version]},in_port={port}", f"{_ANY_WAY},goto_table:1"
                )
        for prefix in (*_MARTIANS, *_MULTICAST):
            routed = prefix in _MULTICAST and prefix.version in router.multicast
            yield _flow(0, _MARTIAN, _match(prefix), self._unknown("multicast routes") if routed else "drop")
        by_name = {one.name: port_name(self.numbers[one.index]) for one in router.interfaces.values()}
        for rule in router.rules:
            match = _match(rule.target) + _field(rule.source, "src")
            match += f",in_port={by_name[rule.interface]}" if rule.interface in by_name else ""
            what = f"the IPv{rule.target.version} policy rule at {rule.priority}"
            yield _flow(0, _POLICY if rule.priority else _CONTESTED, match, self._unknown(what))
        for prefix, routes in self._best(Table.LOCAL).items():
            if not any(_within(prefix, martian) for martian in (*_MARTIANS, *_MULTICAST)):
                actions = self._actions(routes, Table.LOCAL)
                yield _flow(0, _LOCAL + prefix.prefixlen, _match(prefix), actions and f"{_ANY_WAY},{actions}")
                yield from self._contested(prefix)

    def _contested(self, local: Prefix) -> Iterator[str]:
        """The kernel merges the local IPv4 table with the main one, unless a policy rule was ever added."""
        for route in self._router.routes if local.version == 4 and local.prefixlen < 32 else ():
            if route.table == Table.MAIN and route.prefix != local and _within(route.prefix, local):
                what = f"a route inside the local range {local}"
                yield _flow(0, _CONTESTED, _match(route.prefix), self._unknown(what))

    # Routes

    def _routing(self) -> Iterator[str]:
        main, default = self._best(Table.MAIN), self._best(Table.DEFAULT)
        default = {prefix: routes for prefix, routes in default.items() if prefix.version == 4}
        for table, chosen in ((Table.MAIN, main), (Table.DEFAULT, default)):
            for prefix, routes in chosen.items():
                if not any(_within(prefix, martian) for martian in _MARTIANS):
                    actions = self._actions(routes, table)
                    yield _flow(_TABLES[table], prefix.prefixlen, _match(prefix), actions) + _comment(routes)
        if default and ip_network("0.0.0.0/0") not in main:
            yield _flow(1, 0, "ip", "goto_table:2")

    def _best(self, table: Table) -> dict[Prefix, list[Route]]:
        """For each prefix, the routes that the kernel may take."""
        found: dict[Prefix, list[Route]] = defaultdict(list)
        for route in self._router.routes:
            if route.table == table:
                found[route.prefix].append(route)
        for prefix, routes in found.items():
            least = min(route.metric for route in routes)
            best = [route for route in routes if route.metric == least]
            # Of equal metrics IPv4 takes the first, and IPv6 whichever it thinks reachable.
            found[prefix] = [one for one in routes if one.selective] or best[
                : 1 if prefix.version == 4 else None
            ]
        return found

    def _actions(self, routes: list[Route], table: Table) -> str:
        """Empty for a drop."""
        ways = tuple(dict.fromkeys(way for route in routes for way in self._ways(route, table)))
        if len(ways) == 1:
            return ways[0]
        buckets = tuple(way or "drop" for way in ways)
        return f"group:{self._groups.setdefault(buckets, len(self._groups) + 1)}"

    def _ways(self, route: Route, table: Table) -> list[str]:
        if route.selective:
            return [self._unknown("a route for one source or type of service")]
        if route.type in _OWN:
            return ["LOCAL"]
        if route.type in _DISCARDS:
            return [""]
        if route.type == RouteType.THROW and table is not Table.LOCAL:
            return [f"resubmit(,{2 if table is Table.MAIN else _NEIGHBOURS + 1})"]  # the last is empty
        if route.type != RouteType.UNICAST:
            return [self._unknown(f"a route of type {route.type} in the table {table.name.lower()}")]
        if not route.hops:
            return [self._unknown("a nexthop object, while net.ipv4.nexthop_compat_mode is 0")]
        return [self._way(hop, route.prefix.version) for hop in route.hops]

    def _way(self, hop: NextHop, version: int) -> str:
        interface = self._router.interfaces.get(hop.interface)
        if interface is None:
            return self._unknown("an interface that came while the routes were read")
        if hop.encapsulates:
            return self._unknown("a route that encapsulates")
        if interface.kind not in _EDGE_KINDS:
            return self._unknown(f"the {interface.kind} device {interface.name}")
        output = f"output:{self.numbers[interface.index]}"
        peer = peer_of(interface, self._routers)
        if peer is None:
            gateway = None if hop.gateway is None or hop.gateway.is_link_local else hop.gateway
            owner = self._owners.get(gateway) if gateway else None
            if owner in (None, self._router.name):
                return output
            return self._unknown(f"the way from {interface.name} to {owner}, which is no veth pair")
        if peer[1].diverted or not interface.carrier:  # the peer's rules, or the port's state, tell the rest
            return output
        if hop.gateway is None:
            self._on_link.add((interface.index, version))
            return f"set_field:{self.numbers[interface.index]}->reg0,resubmit(,{_NEIGHBOURS})"
        for prefix, answers in self._answers(interface, *peer, hop.gateway.version):
            if hop.gateway in prefix:
                if answers is None:
                    return self._unknown(f"who answers for a gateway on {interface.name}")
                if answers:
                    return output
                break
        self._loses = True
        return f"output:{self._lost}"

    # Neighbours

    def _neighbours(self) -> Iterator[str]:
        """A packet for an address that nobody on the link has gets no further, and that is no fault."""
        for index, version in sorted(self._on_link):
            interface, number = self._router.interfaces[index], self.numbers[index]
            peer = peer_of(interface, self._routers)
            assert peer
            answers = dict(reversed(self._answers(interface, *peer, version)))
            for prefix, answered in answers.items():
                actions = f"output:{number}" if answered else "drop"
                if answered is None:
                    actions = self._unknown(f"who answers for an address on {interface.name}")
                yield _flow(_NEIGHBOURS, prefix.prefixlen, f"{_match(prefix)},reg0={number}", actions)

    def _answers(
        self, interface: Interface, router: Router, peer: Interface, version: int
    ) -> list[tuple[Prefix, bool | None]]:
        """Whether a frame for an address gets to the peer: None if that isn't known. The first counts."""
        uppers = (one for each in self._routers.values() for one in each.interfaces.values())
        shared = any(one.lower == (router.name, peer.index) and one.kind != "veth" for one in uppers)
        nobody = None if shared else False
        entries: list[tuple[Prefix, bool | None]] = [
            (ip_network(address), mac == peer.mac or nobody) for address, mac in interface.neighbours.items()
        ]
        asks = interface.resolves and peer.resolves
        if asks and (version == 6 or peer.own_answers):
            entries += [(ip_network(address), True) for address in sorted(peer.addresses, key=str)]
        for route in router.routes if asks else ():
            if route.table != Table.LOCAL or any(_within(route.prefix, one) for one in _MARTIANS):
                continue
            if version == 4 and route.type == RouteType.LOCAL:
                entries.append((route.prefix, peer.weak_host or None))
            elif route.type == RouteType.ANYCAST and peer.index in (hop.interface for hop in route.hops):
                entries.append((route.prefix, True))
        entries.sort(key=lambda entry: -entry[0].prefixlen)
        everything = ip_network("0.0.0.0/0" if version == 4 else "::/0")
        entries.append((everything, nobody if asks and version not in peer.proxies else None))
        return [entry for entry in entries if entry[0].version == version]


def port_numbers(router: Router) -> dict[int, int]:
    """By interface index. They are the indices, unless one is too high for a port."""
    fits = max(router.interfaces, default=0) <= _HIGHEST_INDEX
    return {
        index: ReservedPort.LOCAL.value if one.kind == "loopback" else index if fits else place
        for place, (index, one) in enumerate(sorted(router.interfaces.items()), 1)
    }


def peer_of(interface: Interface, routers: Mapping[str, Router]) -> tuple[Router, Interface] | None:
    """The other end of a veth pair, if it is among the routers."""
    if interface.kind != "veth" or interface.lower is None:
        return None
    router = routers[interface.lower[0]]
    peer = router.interfaces.get(interface.lower[1])
    return (router, peer) if peer and peer.kind == "veth" else None


def _within(prefix: Prefix, other: Prefix) -> bool:
    return prefix.prefixlen >= other.prefixlen and prefix.network_address in other


def _field(prefix: Prefix, end: str) -> str:
    return f",{'nw' if prefix.version == 4 else 'ipv6'}_{end}={prefix}" if prefix.prefixlen else ""


def _match(prefix: Prefix) -> str:
    return _PROTOCOLS[prefix.version] + _field(prefix, "dst")


def _flow(table: int, priority: int, match: str, actions: str) -> str:
    return f"table={table},priority={priority},{match} actions={actions or 'drop'}"


def _comment(routes: list[Route]) -> str:
    """What a rule leaves out of its route, for whoever reads the file."""
    words = [f"via {hop.gateway}" for route in routes for hop in route.hops if hop.gateway]
    words += [RouteType(route.type).name.lower() for route in routes if route.type in _DISCARDS]
    return f"  # {', '.join(words)}" if words else ""


def _plain(name: str) -> str:
    """An interface's name may have nearly any character."""
    return re.sub(r"[^A-Za-z0-9 _.,:/@+-]", "?", name)
