"""Apps that defeat the explorer's memory of steps: their state holds every packet-in so far, in order."""

from typing import Any

from os_ken.base import app_manager
from os_ken.controller import ofp_event
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.lib.packet import ethernet, icmp, packet
from os_ken.ofproto import ofproto_v1_3


class Journal(app_manager.OSKenApp):  # type: ignore[misc]
    """A learning switch that installs no routes, and so sees each packet at each switch."""

    OFP_VERSIONS = (ofproto_v1_3.OFP_VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.ports: dict[tuple[int, str], int] = {}
        self.journal: list[tuple[int, str, int | None]] = []

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)  # type: ignore[untyped-decorator]
    def connected(self, event: Any) -> None:
        switch = event.msg.datapath
        ofp, parser = switch.ofproto, switch.ofproto_parser
        punt = parser.OFPActionOutput(ofp.OFPP_CONTROLLER, ofp.OFPCML_NO_BUFFER)
        instructions = [parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [punt])]
        switch.send_msg(parser.OFPFlowMod(switch, priority=0, instructions=instructions))

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)  # type: ignore[untyped-decorator]
    def packet_in(self, event: Any) -> None:
        message, switch = event.msg, event.msg.datapath
        ofp, parser, port = switch.ofproto, switch.ofproto_parser, message.match["in_port"]
        parsed = packet.Packet(message.data)
        frame, echo = parsed.get_protocol(ethernet.ethernet), parsed.get_protocol(icmp.icmp)
        self.journal.append((switch.id, frame.src, echo and echo.data.seq))
        self.ports[switch.id, frame.src] = port
        self.think()
        actions = [parser.OFPActionOutput(self.ports.get((switch.id, frame.dst), ofp.OFPP_FLOOD))]
        switch.send_msg(parser.OFPPacketOut(switch, message.buffer_id, port, actions, message.data))

    def think(self) -> None:
        pass


class SlowJournal(Journal):
    """It also works out all the distances on a ring of 32 nodes at each packet-in, as a router might."""

    def think(self) -> None:
        nodes = range(32)
        far = [[(a != b) * (1 if (a - b) % 32 in (1, 31) else 32) for b in nodes] for a in nodes]
        for via in nodes:
            far = [[min(row[b], row[via] + far[via][b]) for b in nodes] for row in far]
        self.diameter = max(map(max, far))
