"""The repaired switch with a filter, and a bug that only one header value triggers."""

from os_ken.controller import ofp_event
from os_ken.controller.handler import MAIN_DISPATCHER, set_ev_cls
from os_ken.lib.packet import packet, tcp
from repaired import RepairedSwitch
from simple import release

BLOCKED = {23: "telnet", 445: "SMB"}
X11 = 6000
DISPLAYS = ["console", "lab", "lobby"]  # on the ports from X11 up


class FilteringSwitch(RepairedSwitch):
    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def packet_in(self, ev):
        segment = packet.Packet(ev.msg.data).get_protocol(tcp.tcp)
        if segment and (service := blocked_service(segment.dst_port)):
            self.logger.info("dropped a segment for %s", service)
            release(ev.msg)
        else:
            super().packet_in(ev)


def blocked_service(port):
    if X11 <= port <= X11 + len(DISPLAYS):  # The bug: one port too many.
        return DISPLAYS[port - X11]
    return BLOCKED.get(port)
