"""Holds the packets of a run to `isolation` and `waypoint`. Tables don't show what an app sends on itself."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from veriproxy import PacketSet
from veriproxy.explore.properties.invariants import VARIANT
from veriproxy.explore.search.system import Remark, Weight
from veriproxy.explore.world import Forwarded
from veriproxy.explore.world.packets import header_bits
from veriproxy.model.match import Match
from veriproxy.model.topology import Port, Topology
from veriproxy.verify.catalogue import Catalogue
from veriproxy.verify.options import arguments_for, scope_of
from veriproxy.verify.places import Place
from veriproxy.verify.policy import Policy

_CHECKS = ("isolation", "waypoint")


class _Ban(NamedTuple):
    name: str
    packets: PacketSet
    source: Place
    target: Place
    through: tuple[str, ...]  # the switches that make the way lawful; with none, nothing does


class Deliveries:
    def __init__(self, topology: Topology, policies: Sequence[Policy], plugins: Sequence[Path]) -> None:
        self._hosts = {host.name for host in topology.hosts}
        self.bans: list[_Ban] = []
        for policy in policies:
            if policy.check in _CHECKS:
                function = Catalogue(plugins).find(policy.check)
                given: dict[str, Any] = arguments_for(function, policy, topology)
                name, packets = policy.name or policy.check_name, scope_of(function, policy, given)
                self.bans.append(_Ban(name, packets, given["from_"], given["to"], given.get("through", ())))

    @property
    def matches(self) -> list[Match]:
        """Those that tell the banned packets from the others."""
        terms = (term for ban in self.bans for term in ban.packets.terms())
        return [match for term in terms for match in (term.match, *term.exceptions)]

    def check(self, event: Forwarded) -> Iterator[Remark]:
        packet = event.packet
        if event.to not in self._hosts or packet.sender not in self._hosts or not packet.hops:
            return
        entry = Port(packet.hops[0].switch, packet.hops[0].port)
        header = Match.packet(header_bits(packet.original)).with_field("in_port", entry.number)
        crossed = {event.switch, *(hop.switch for hop in packet.hops)}
        for ban in self.bans:
            missed = [switch for switch in ban.through if switch not in crossed]
            if (
                (missed or not ban.through)
                and _is_in(ban.source, packet.sender, entry)
                and _is_in(ban.target, str(event.to), Port(event.switch, event.port))
                and header in ban.packets
            ):
                how = f" without crossing {missed[0]}" if missed else ""
                message = f"{packet} from {packet.sender} reaches {event.to}{how}"
                yield Remark(Weight.VIOLATION, ban.name, message, VARIANT)


def _is_in(place: Place, host: str, port: Port) -> bool:
    """A host that is named stays so when it moves, and its first port does not."""
    vacated = port.switch not in place.switches and any(one.at == port for one in place.hosts)
    return host in place.names or (port in place and not vacated)
