"""The textbook learning switch, for OpenFlow 1.3. It has bugs I, II and III; repaired.py has none of them."""

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.lib.packet import ethernet, packet
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

IDLE_TIMEOUT = 5  # seconds


def is_group(mac):
    return int(mac.split(":")[0], 16) & 1


def add_rule(datapath, priority, match, action, idle_timeout=0):
    apply = parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [action])
    datapath.send_msg(
        parser.OFPFlowMod(
            datapath, priority=priority, match=match, instructions=[apply], idle_timeout=idle_timeout
        )
    )


def add_path(datapath, in_port, src, dst, out_port):
    match = parser.OFPMatch(in_port=in_port, eth_src=src, eth_dst=dst)
    add_rule(datapath, 1, match, parser.OFPActionOutput(out_port), IDLE_TIMEOUT)


def release(msg, *ports):
    """Sends on the packet of a packet-in. With no port, it is dropped."""
    data = msg.data if msg.buffer_id == ofp.OFP_NO_BUFFER else None
    actions = [parser.OFPActionOutput(port) for port in ports]
    msg.datapath.send_msg(
        parser.OFPPacketOut(msg.datapath, msg.buffer_id, msg.match["in_port"], actions, data)
    )


class LearningSwitch(OSKenApp):
    OFP_VERSIONS = (ofp.OFP_VERSION,)

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.ports = {}  # datapath id -> MAC address -> port

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def switch_joined(self, ev):
        datapath = ev.msg.datapath
        self.ports[datapath.id] = {}
        add_rule(datapath, 0, parser.OFPMatch(), parser.OFPActionOutput(ofp.OFPP_CONTROLLER, 128))

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def packet_in(self, ev):
        msg = ev.msg
        in_port = msg.match["in_port"]
        eth = packet.Packet(msg.data).get_protocol(ethernet.ethernet)
        ports = self.ports[msg.datapath.id]
        if not is_group(eth.src):
            ports[eth.src] = in_port
        if not is_group(eth.dst) and eth.dst in ports and ports[eth.dst] != in_port:
            # Bug I: while traffic flows the rule never expires, even if the host has moved.
            # Bug II: there is no rule for the way back.
            add_path(msg.datapath, in_port, eth.src, eth.dst, ports[eth.dst])
            release(msg, ports[eth.dst])
        else:
            release(msg, ofp.OFPP_FLOOD)  # Bug III: on a ring, the copies circle for ever.
