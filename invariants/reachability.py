"""The invariant `reachability`."""

from collections.abc import Container, Iterator
from functools import lru_cache, reduce
from operator import or_

from veriproxy import ForwardingGraph, Host, PacketSet, Place, Port, Violation, invariant


def _addressed(host: Host, end: str) -> PacketSet:
    protocol, prefix = ("ipv6", "ipv6") if ":" in (host.ip or "") else ("ip", "nw")
    fields = {f"{prefix}_{end}": host.ip, f"dl_{end}": host.mac}
    return PacketSet(",".join([protocol, *(f"{name}={value}" for name, value in fields.items() if value)]))


@lru_cache(maxsize=4096)
def _sent_at(port: Port | None, from_: Place) -> PacketSet:
    """What a port's hosts send. Where none is named, that is untagged IPv4 from any address."""
    hosts = [host for host in from_.hosts if host.at == port]
    tags = [f"dl_vlan={host.vlan}" if host.vlan else "vlan_tci=0" for host in hosts]
    sent = [_addressed(host, "src") & PacketSet(tag) for host, tag in zip(hosts, tags, strict=True)]
    return reduce(or_, sent) if sent else PacketSet("ip,vlan_tci=0")


@lru_cache(maxsize=4096)
def _destinations(to: Place) -> list[tuple[str, Container[Port], PacketSet]]:
    """Each host has the packets with its addresses. What has no address shares the rest."""
    hosts = [host for host in to.hosts if host.ip or host.mac]
    own = [(host.name, {host.at}, _addressed(host, "dst")) for host in hosts]
    rest = reduce(PacketSet.__sub__, (packets for _, _, packets in own), PacketSet("ip"))
    return [*own, (str(to), to, rest)] if len(hosts) < len(to.names) else [*own]


def _wanted(from_: Place, to: Place, match: PacketSet | None) -> PacketSet:
    if match is not None:
        return match
    sent = reduce(or_, (_sent_at(port, from_) for port in [*from_.ports, *(None for _ in from_.switches)]))
    goals = _destinations(to)
    if strangers := [name for name, _, packets in goals if not sent & packets]:
        raise ValueError(f'{from_} and {strangers[0]} have no addresses to talk with, so give a "match"')
    return sent & reduce(or_, (packets for _, _, packets in goals))


@invariant(match=_wanted, enters="from_", settle=True)
def reachability(
    graph: ForwardingGraph, from_: Place, to: Place, match: PacketSet | None = None
) -> Iterator[Violation]:
    """Every packet that enters at `from` exits at `to`. Without a `match`, that is IPv4 between the hosts."""
    for name, exits, packets in _destinations(to) if match is None else [(str(to), to, match)]:
        if not packets & graph.packets:
            continue
        for path in graph.failures(exits):
            # A destination need not reach itself, unless the policy can mean nothing else.
            alone = exits is not to or (len(to.ports) == 1 and not to.switches)
            if alone and path.entry in exits and (from_.switches or len(from_.ports) > 1):
                continue
            why = f"they exit at {path.exit}" if path.exit and path.certain else path.cause or "they loop"
            failing = packets & _sent_at(path.entry, from_) if match is None else packets
            yield Violation(f"packets from {from_} don't reach {name}: {why}", path, packets=failing)
