"""The properties of the NICE paper."""

from collections.abc import Iterator
from ipaddress import ip_address

from veriproxy.explore.properties.api import at_end, on_event, when_quiet
from veriproxy.explore.properties.run import Run
from veriproxy.explore.search.system import Remark, Weight
from veriproxy.explore.world import (
    Discover,
    Dropped,
    LinkChanged,
    Looped,
    Loss,
    Moved,
    Packet,
    PacketIn,
    Received,
    Sent,
)

DEFAULT = ("loop", "blackhole", "forgotten_packets")

# The app chose these losses, or could do nothing about them.
_EXCUSED = frozenset({Loss.RULE, Loss.DISCARDED, Loss.MOVED, Loss.LINK, Loss.FAULT})
_IPV4, _ARP, _LLDP = 0x0800, 0x0806, 0x88CC
_SILENT, _SPOKE = "silent", "spoke"  # what a host has done since it moved


@on_event(Looped)
def loop(event: Looped, run: Run) -> Iterator[str]:
    """No packet comes to the same port twice with the same header."""
    yield f"{event.packet} came back to {event.switch}:{event.port}"


@at_end
def forgotten_packets(run: Run) -> Iterator[str]:
    """No packet is left in a switch's buffer."""
    for switch, packets in run.buffered.items():
        for packet in packets:
            yield f"{packet} is left in the buffer of {switch}: the app never said what to do with it"


# blackhole: a packet that is addressed to a host reaches one, unless the app drops it on purpose.
# The memory has ("owed", id) for each packet on its way, ("moved", host), and "link" after a link's change.


@on_event(Sent, name="blackhole")
def _owe(event: Sent, run: Run) -> Iterator[Remark]:
    memory, packet = run.memory, event.packet
    if memory.get(("moved", event.host)) == _SILENT:
        memory["moved", event.host] = _SPOKE
    if not _for_a_host(packet, run):
        return
    # The app can't be blamed until it could have heard of a change, and has had the time to act.
    for key in ("link", ("moved", packet.to)):
        if memory.get(key) == _SILENT:
            note = f"packets to {packet.to} were not followed between its move and its next packet"
            yield Remark(Weight.NOTE, "blackhole", note)
            return
        if key in memory:
            if not run.was_quiet:
                return
            del memory[key]
    memory["owed", packet.id] = str(packet)


@on_event(Received, Dropped, PacketIn, name="blackhole")
def _settle(event: Received | Dropped | PacketIn, run: Run) -> None:
    if isinstance(event, Received):
        done = event.accepted or _refused_as_sent(event, run)
    elif isinstance(event, Dropped):
        done = event.loss in _EXCUSED
    else:
        done = event.packet.get("dl_type") == _ARP  # an app may answer ARP itself, and keep the real reply
    if done:
        run.memory.pop(("owed", event.packet.id), None)


@on_event(Moved, LinkChanged, name="blackhole")
def _excuse(event: Moved | LinkChanged, run: Run) -> None:
    if isinstance(event, Moved):
        run.memory["moved", event.host] = _SILENT
    else:
        run.memory["link"] = _SPOKE
    if not run.was_quiet:
        for packet in (*run.in_flight, *_waiting(run)):
            if not isinstance(event, Moved) or packet.to in (event.host, None):
                run.memory.pop(("owed", packet.id), None)


@when_quiet(name="blackhole")
def _lost(run: Run) -> Iterator[str]:
    if owed := _owed(run):
        waiting = {packet.id for packet in _waiting(run)}
        yield from (f"{text} was lost" for name, text in owed.items() if name not in waiting)


@at_end(name="blackhole")
def _stuck(run: Run) -> Iterator[str]:
    for text in _owed(run).values():
        yield f"{text} went to the controller, and no further"


def _owed(run: Run) -> dict[str, str]:
    return {key[1]: text for key, text in run.memory.items() if key[0] == "owed"}


def _waiting(run: Run) -> list[Packet]:
    return [*run.held, *(packet for packets in run.buffered.values() for packet in packets)]


def _for_a_host(packet: Packet, run: Run) -> bool:
    """By its own address, or by one that it shares. LLDP is meant to end at the first switch."""
    kind = packet.get("dl_type")
    if packet.to is not None:
        return kind != _LLDP and not (kind == _IPV4 and _is_misaddressed(packet, run))
    aliases = {int(ip_address(text)) for texts in run.scenario.aliases.values() for text in texts}
    return kind == _IPV4 and packet.flow.nw_dst in aliases


def _is_misaddressed(packet: Packet, run: Run) -> bool:
    """A discovered packet with one host's MAC address and another IP address, which a router would follow."""
    step = packet.id.removeprefix(f"{packet.sender}.").partition(".")[0]
    if packet.kind != "packet" or packet.sender == "controller" or not step.isdigit():
        return False
    own = [host.ip for host in run.topology.hosts if host.name == packet.to and host.ip]
    own += (text for texts in run.scenario.aliases.values() for text in texts)
    return isinstance(run.scenario.steps[int(step) - 1], Discover) and all(
        int(ip_address(text)) != packet.flow.nw_dst for text in own
    )


def _refused_as_sent(event: Received, run: Run) -> bool:
    """The network did its part, if the addressee objects only to what a sender made up."""
    packet = event.packet
    if packet.kind == "packet" and event.host == packet.to and packet.frame == packet.original:
        return True
    mac = next(host.mac for host in run.topology.hosts if host.name == event.host)
    return packet.frame[:6].hex(":") == mac and packet.frame[12:16] == packet.original[12:16]


# The memory of these two has ("delivered", flow), and ("late", id) for a packet that was sent after that.


@on_event(Sent, Received, PacketIn)
def direct_paths(event: Sent | Received | PacketIn, run: Run) -> Iterator[str]:
    """Once a packet has been delivered, the later ones of its flow don't go to the controller."""
    if _detour(event, run, both_ways=False):
        yield f"{event.packet} went to the controller, though its flow had been delivered before it was sent"


@on_event(Sent, Received, PacketIn)
def strict_direct_paths(event: Sent | Received | PacketIn, run: Run) -> Iterator[str]:
    """Once a flow has been delivered in each direction, its later packets don't go to the controller."""
    if _detour(event, run, both_ways=True):
        yield f"{event.packet} went to the controller, though its flow had been delivered both ways"


def _detour(event: Sent | Received | PacketIn, run: Run, both_ways: bool) -> bool:
    memory, packet = run.memory, event.packet
    if packet.get("dl_type") == _ARP or not _for_a_host(packet, run):
        return False
    if isinstance(event, PacketIn):
        return ("late", packet.id) in memory
    if isinstance(event, Received):
        if event.accepted:
            memory["delivered", packet.flow] = True
    elif ("delivered", packet.flow) in memory and (
        not both_ways or ("delivered", packet.reverse_flow) in memory
    ):
        memory["late", packet.id] = True
    return False
