"""The repaired switch with a log of risky connections, and a bug that only one TCP port triggers."""

from os_ken.controller import ofp_event
from os_ken.controller.handler import MAIN_DISPATCHER, set_ev_cls
from os_ken.lib.packet import packet, tcp
from repaired import RepairedSwitch

RISKY = {23: "telnet", 445: "SMB"}
X11 = 6000
DISPLAYS = ["the console", "the lab's display", "the lobby's display"]  # on the ports from X11 up


def risky_service(port):
    if X11 <= port <= X11 + len(DISPLAYS):  # The bug: one port too many.
        return DISPLAYS[port - X11]
    return RISKY.get(port)


class AuditingSwitch(RepairedSwitch):
    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def packet_in(self, ev):
        segment = packet.Packet(ev.msg.data).get_protocol(tcp.tcp)
        if segment and (service := risky_service(segment.dst_port)):
            self.logger.warning("a connection to %s", service)
        super().packet_in(ev)
