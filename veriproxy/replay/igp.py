"""The network under BGP: a map's routers as switches, their ports, and their shortest paths."""

import random
from heapq import heappop, heappush

from veriproxy.formats.maps import RouterMap
from veriproxy.model.change import PortChange
from veriproxy.model.topology import Link, Port, PortFlag


class Igp:
    """The largest connected part of a map. Routers keep the map's indexes.

    Port 1 of each router is an edge port, for its customers. Its links follow, and then its BGP peers.
    """

    def __init__(self, router_map: RouterMap) -> None:
        self.map = router_map
        self.port_names: list[list[str]] = [["edge"] for _ in router_map.routers]
        self._port_to: list[dict[int, int]] = [{} for _ in router_map.routers]
        self._trees: dict[int, dict[int, tuple[int, int]]] = {}
        for router, neighbour in sorted(router_map.costs):
            self._port_to[router][neighbour] = self.add_port(router, router_map.routers[neighbour])
        parts: list[list[int]] = []
        seen: set[int] = set()
        for router in range(len(router_map.routers)):
            if router not in seen:
                parts.append(sorted(self.tree(router)))
                seen.update(parts[-1])
        parts.sort(key=len, reverse=True)
        self.routers = tuple(parts[0])
        inside = set(self.routers)
        self.borders = tuple(router for router in router_map.borders if router in inside) or self.routers
        self.links = tuple(
            Link(self._port(one, other), self._port(other, one))
            for one, other in sorted(router_map.costs)
            if one in inside
        )

    def add_port(self, router: int, name: str) -> int:
        """Returns its number."""
        self.port_names[router].append(name)
        return len(self.port_names[router])

    def border_of(self, peer: str, seed: int) -> int:
        """A peer's border router, whichever other peers there are."""
        return self.borders[int(random.Random(f"{seed} {peer}").random() * len(self.borders))]

    def tree(self, root: int) -> dict[int, tuple[int, int]]:
        """Each router's cost to `root` and its port towards it, nearest first. The root's port is 0."""
        if root not in self._trees:
            tree = self._trees[root] = {}
            queue = [(0, root, 0)]
            while queue:
                cost, router, port = heappop(queue)
                if router not in tree:
                    tree[router] = cost, port
                    for other in self._port_to[router]:
                        step = self.map.costs[other, router]
                        heappush(queue, (cost + step, other, self._port_to[other][router]))
        return self._trees[root]

    def _port(self, router: int, neighbour: int) -> Port:
        return Port(self.map.routers[router], self._port_to[router][neighbour])


def link_state(link: Link, up: bool) -> tuple[PortChange, ...]:
    """What the switches at a link's two ends report when it fails or comes back."""
    flags = PortFlag.PRESENT if up else PortFlag.PRESENT | PortFlag.LINK_DOWN
    return tuple(PortChange(port, flags) for port in (link.source, link.target))
