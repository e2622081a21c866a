"""The invariant `vlan_isolation`."""

from collections.abc import Container, Iterator, Mapping

from veriproxy import Fate, ForwardingGraph, PacketSet, Path, Place, Port, Topology, Violation, invariant


def _members(vlans: Mapping[int, Place] | None, topology: Topology) -> Mapping[int, Container[Port]]:
    if vlans is not None:
        return vlans
    members: dict[int, set[Port]] = {}
    for host in topology.hosts:
        if host.vlan:
            members.setdefault(host.vlan, set()).add(host.at)
    return members


def _any_packet(vlans: Mapping[int, Place] | None, topology: Topology) -> PacketSet:
    if not (members := _members(vlans, topology)):
        raise ValueError('give "vlans", as in {10: [h1, h2], 20: [h3]}, or give the hosts a "vlan"')
    if wrong := [vlan for vlan in members if not 1 <= vlan <= 4094]:
        raise ValueError(f"a VLAN id is from 1 to 4094, not {wrong[0]}")
    return PacketSet("")


@invariant(match=_any_packet, fate=Fate.EXIT)
def vlan_isolation(
    graph: ForwardingGraph, topology: Topology, vlans: Mapping[int, Place] | None = None
) -> Iterator[Violation]:
    """Packets stay in the VLAN that they enter in. Without `vlans`, each host is in its `vlan`."""
    members = _members(vlans, topology)
    for path in graph.routes():
        entering = [vlan for vlan, ports in members.items() if path.entry in ports]
        leaving = [vlan for vlan, ports in members.items() if path.exit in ports]
        # At a trunk, which is a port in several VLANs, the tag says which a packet is in.
        left = path.packets
        for vlan in entering if len(entering) > 1 else ():
            tagged = left & PacketSet(f"dl_vlan={vlan}")
            left -= tagged
            yield from _leaks(path, tagged, [vlan], leaving)
        yield from _leaks(path, left, entering, leaving)


def _leaks(path: Path, packets: PacketSet, own: list[int], leaving: list[int]) -> Iterator[Violation]:
    source = f"packets of VLAN {' or '.join(map(str, own))}" if own else "packets of no VLAN"
    if packets and (own or leaving) and set(own).isdisjoint(leaving):
        where = f"VLAN {' and '.join(map(str, leaving))}" if leaving else "no VLAN"
        yield Violation(f"{source} exit at a port of {where}", path, packets=packets)
    elif packets:
        for other in (vlan for vlan in leaving if vlan not in own):
            for surely in (True, False):
                if tagged := packets & path.leaving_as(f"dl_vlan={other}", surely=surely):
                    message = f"{source} exit at a trunk with the tag of VLAN {other}"
                    yield Violation(message, path, packets=tagged, certain=surely)
