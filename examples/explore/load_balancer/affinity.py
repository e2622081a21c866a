"""The load balancer's own property."""

from veriproxy.explore import on_event
from veriproxy.explore.world import Received

TCP = 6


@on_event(Received)
def flow_affinity(event, run):
    """All segments of a connection go to the same replica."""
    packet = event.packet
    if packet.sender == "client" and packet.flow.nw_proto == TCP:
        first = run.memory.setdefault(packet.flow, event.host)
        if first != event.host:
            yield f"{packet} went to {event.host}, but its connection is with {first}"
