"""Traffic engineering that saves energy: flows keep off the on-demand paths until the load is high.

Three switches form a triangle. Switch 3 lies only on the on-demand paths, so it can sleep most of the time.
"""

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.lib import hub
from os_ken.lib.packet import arp, ether_types, ipv4, packet
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

HOSTS = {"10.0.0.1": (1, 1), "10.0.0.2": (2, 1), "10.0.0.3": (2, 4)}  # (datapath id, port)
PORTS = {(1, 2): 2, (2, 1): 2, (1, 3): 3, (3, 1): 1, (2, 3): 3, (3, 2): 2}  # (from, to) -> port at `from`
ALWAYS_ON = {(1, 1): [1], (2, 2): [2], (1, 2): [1, 2], (2, 1): [2, 1]}  # (ingress, egress) -> switches
ON_DEMAND = {**ALWAYS_ON, (1, 2): [1, 3, 2], (2, 1): [2, 3, 1]}
WATCHED_SWITCH, WATCHED_PORT = 1, 2  # the always-on link
CAPACITY = 1_000_000_000  # bits a second
HIGH_LOAD = 0.8
PERIOD = 10  # seconds
IDLE_TIMEOUT = 30  # seconds


def ends(ip):
    return HOSTS[ip.src][0], HOSTS[ip.dst][0]


def out_port(dpid, path, ip):
    return HOSTS[ip.dst][1] if dpid == path[-1] else PORTS[dpid, path[path.index(dpid) + 1]]


class TrafficEngineer(OSKenApp):
    OFP_VERSIONS = (ofp.OFP_VERSION,)

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.datapaths = {}
        self.sent_bytes = 0
        self.busy = False
        self.on_demand_next = True
        self.timer = hub.spawn(self.keep_polling)

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def switch_joined(self, ev):
        datapath = ev.msg.datapath
        self.datapaths[datapath.id] = datapath
        self.add_rule(datapath, 0, parser.OFPMatch(), parser.OFPActionOutput(ofp.OFPP_CONTROLLER, 128))

    def keep_polling(self):
        while True:
            hub.sleep(PERIOD)
            if datapath := self.datapaths.get(WATCHED_SWITCH):
                datapath.send_msg(parser.OFPPortStatsRequest(datapath, 0, WATCHED_PORT))

    @set_ev_cls(ofp_event.EventOFPPortStatsReply, MAIN_DISPATCHER)
    def statistics_in(self, ev):
        for port in ev.msg.body:
            rate = (port.tx_bytes - self.sent_bytes) * 8 / PERIOD
            self.sent_bytes = port.tx_bytes
            if rate > HIGH_LOAD * CAPACITY:
                self.load_is_high()
            else:
                self.load_is_low()

    def load_is_high(self):
        self.busy = True

    def load_is_low(self):
        self.busy = False
        self.on_demand_next = True

    def choose_table(self):
        """Under high load, new flows take the two tables in turn."""
        if not self.busy:
            return ALWAYS_ON
        table = ON_DEMAND if self.on_demand_next else ALWAYS_ON
        self.on_demand_next = not self.on_demand_next
        return table

    def possible_tables(self):
        """Those that a packet inside the network may be following."""
        return [ALWAYS_ON, ON_DEMAND]

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def packet_in(self, ev):
        msg = ev.msg
        pkt = packet.Packet(msg.data)
        ip, resolution = pkt.get_protocol(ipv4.ipv4), pkt.get_protocol(arp.arp)
        if ip and ip.src in HOSTS and ip.dst in HOSTS and ip.src != ip.dst:
            if HOSTS[ip.src] == (msg.datapath.id, msg.match["in_port"]):
                self.new_flow(msg, ip)
            else:
                self.early_packet(msg, ip)
            return
        if resolution and resolution.dst_ip in HOSTS:
            dpid, port = HOSTS[resolution.dst_ip]
            datapath, actions = self.datapaths[dpid], [parser.OFPActionOutput(port)]
            datapath.send_msg(
                parser.OFPPacketOut(datapath, ofp.OFP_NO_BUFFER, ofp.OFPP_CONTROLLER, actions, msg.data)
            )
        self.release(msg)

    def new_flow(self, msg, ip):
        path = self.install_path(ip)
        self.release(msg, out_port(path[0], path, ip))

    def install_path(self, ip):
        path = self.choose_table()[ends(ip)]
        match = parser.OFPMatch(eth_type=ether_types.ETH_TYPE_IP, ipv4_src=ip.src, ipv4_dst=ip.dst)
        for dpid in reversed(path):
            output = parser.OFPActionOutput(out_port(dpid, path, ip))
            self.add_rule(self.datapaths[dpid], 1, match, output, IDLE_TIMEOUT)
        return path

    def early_packet(self, msg, ip):
        """Sends on a packet that has reached a switch of its path before its rule."""
        for table in self.possible_tables():
            path = table[ends(ip)]
            if msg.datapath.id in path:
                self.release(msg, out_port(msg.datapath.id, path, ip))
                return

    def release(self, msg, *ports):
        """Sends on the packet of a packet-in. With no port, it is dropped."""
        data = msg.data if msg.buffer_id == ofp.OFP_NO_BUFFER else None
        actions = [parser.OFPActionOutput(port) for port in ports]
        msg.datapath.send_msg(
            parser.OFPPacketOut(msg.datapath, msg.buffer_id, msg.match["in_port"], actions, data)
        )

    def add_rule(self, datapath, priority, match, action, idle_timeout=0):
        apply = parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [action])
        datapath.send_msg(
            parser.OFPFlowMod(
                datapath, priority=priority, match=match, instructions=[apply], idle_timeout=idle_timeout
            )
        )
