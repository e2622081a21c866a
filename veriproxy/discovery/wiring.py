"""What the configuration says about ports, which outweighs whatever is discovered."""

from collections.abc import Iterable

from veriproxy.model.topology import Link, Topology
from veriproxy.verify.check import Check


class Wiring:
    def __init__(self, topology: Topology, checks: Iterable[Check]) -> None:
        self.links = topology.links
        self.switches = {end.switch for link in topology.links for end in (link.source, link.target)}
        self._pairs = {(link.source, link.target) for link in topology.links}
        self._claims = {
            port: f"{port} as an edge port, in the invariant {check.name}"
            for check in checks
            for port, _ in check.named_ports()
        }
        self._claims |= {host.at: f"host {host.name} at {host.at}" for host in topology.hosts}
        for source, target in sorted(self._pairs, reverse=True):
            for port, other in ((source, target), (target, source)):
                self._claims[port] = (
                    f"a link between {port} and {other}"
                    if (target, source) in self._pairs
                    else f"a one-way link from {source} to {target}"
                )

    def has(self, link: Link) -> bool:
        return (link.source, link.target) in self._pairs

    def claim(self, link: Link) -> str | None:
        """What the configuration has at one of the link's ends, in words."""
        return self._claims.get(link.source) or self._claims.get(link.target)
