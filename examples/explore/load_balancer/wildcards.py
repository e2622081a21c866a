"""A load balancer that divides clients among replicas with wildcard rules. It has bug IX.

One switch stands between a gateway and the replicas. When a prefix changes replica, its packets go to the
controller for one period, so that each connection under way gets a rule that keeps it where it is.
"""

from ipaddress import ip_address, ip_network
from typing import NamedTuple

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.lib import hub
from os_ken.lib.packet import arp, ether_types, ethernet, in_proto, ipv4, packet, tcp
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser


class Machine(NamedTuple):
    ip: str
    mac: str
    port: int | None = None


SERVICE = Machine("10.0.0.100", "02:00:00:00:01:00")
GATEWAY = Machine("10.0.0.1", "00:00:00:00:00:01", 1)
REPLICAS = (Machine("10.0.0.2", "00:00:00:00:00:02", 2), Machine("10.0.0.3", "00:00:00:00:00:03", 3))
# The replica of each prefix of clients. These take turns, in place of an operator who changes the weights.
POLICIES = ({"0.0.0.0/1": 0, "128.0.0.0/1": 1}, {"0.0.0.0/1": 1, "128.0.0.0/1": 1})
PERIOD = 10  # seconds
IDLE_TIMEOUT = 300  # seconds
WILDCARD, INSPECT, CONNECTION = 10, 20, 30  # priorities


def clients(source, **more):
    return parser.OFPMatch(
        eth_type=ether_types.ETH_TYPE_IP,
        ip_proto=in_proto.IPPROTO_TCP,
        ipv4_src=source,
        ipv4_dst=SERVICE.ip,
        **more,
    )


def towards(replica):
    return [
        parser.OFPActionSetField(eth_dst=REPLICAS[replica].mac),
        parser.OFPActionSetField(ipv4_dst=REPLICAS[replica].ip),
        parser.OFPActionOutput(REPLICAS[replica].port),
    ]


def replica_of(client, policy):
    return next(replica for prefix, replica in policy.items() if ip_address(client) in ip_network(prefix))


class Balancer(OSKenApp):
    OFP_VERSIONS = (ofp.OFP_VERSION,)
    INSPECTED_BYTES = 128

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.datapath = None
        self.policy = None  # for new connections
        self.previous = None  # during a transition, the policy of the older ones
        self.connections = {}  # (client's address, client's port) -> replica
        self.timer = hub.spawn(self.keep_balancing)

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def switch_joined(self, ev):
        self.datapath = ev.msg.datapath
        self.add_rule(0, parser.OFPMatch(), [parser.OFPActionOutput(ofp.OFPP_CONTROLLER, 128)])
        for replica in REPLICAS:
            answers = parser.OFPMatch(in_port=replica.port, eth_type=ether_types.ETH_TYPE_IP)
            disguise = [
                parser.OFPActionSetField(eth_src=SERVICE.mac),
                parser.OFPActionSetField(ipv4_src=SERVICE.ip),
            ]
            self.add_rule(WILDCARD, answers, [*disguise, parser.OFPActionOutput(GATEWAY.port)])

    def keep_balancing(self):
        while True:
            hub.sleep(PERIOD)
            if self.datapath is not None:
                self.reconfigure()

    def reconfigure(self):
        if self.policy is None:
            self.policy = POLICIES[0]
            for prefix in self.policy:
                self.settle(prefix)
        elif self.previous is None:
            self.previous = self.policy
            self.policy = POLICIES[(POLICIES.index(self.policy) + 1) % len(POLICIES)]
            for prefix in self.moving_prefixes():
                self.begin_transition(prefix)
        else:
            for prefix in self.moving_prefixes():
                self.settle(prefix)
            self.previous = None

    def moving_prefixes(self):
        return [prefix for prefix, replica in self.policy.items() if replica != self.previous[prefix]]

    def begin_transition(self, prefix):
        self.inspect(prefix)
        self.delete_rule(WILDCARD, clients(prefix))

    def inspect(self, prefix):
        ask = parser.OFPActionOutput(ofp.OFPP_CONTROLLER, self.INSPECTED_BYTES)
        self.add_rule(INSPECT, clients(prefix), [ask])

    def settle(self, prefix):
        self.add_rule(WILDCARD, clients(prefix), towards(self.policy[prefix]))
        self.delete_rule(INSPECT, clients(prefix))

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def packet_in(self, ev):
        msg = ev.msg
        pkt = packet.Packet(msg.data)
        if pkt.get_protocol(ethernet.ethernet) is None:
            self.logger.warning("a packet-in without a packet")
        elif request := pkt.get_protocol(arp.arp):
            self.arp_in(msg, request)
        elif (ip := pkt.get_protocol(ipv4.ipv4)) and ip.dst == SERVICE.ip and tcp.tcp in pkt:
            self.segment_in(msg, ip.src, pkt.get_protocol(tcp.tcp))
        else:
            self.release(msg, [])

    def arp_in(self, msg, request):
        self.answer_arp(request, msg.match["in_port"])
        self.release(msg, [])

    def answer_arp(self, request, port):
        """Clients may ask for the service. Whatever a replica asks for lies behind the gateway."""
        if request.opcode != arp.ARP_REQUEST or (port == GATEWAY.port and request.dst_ip != SERVICE.ip):
            return
        mac = SERVICE.mac if port == GATEWAY.port else GATEWAY.mac
        reply = packet.Packet()
        reply.add_protocol(ethernet.ethernet(request.src_mac, mac, ether_types.ETH_TYPE_ARP))
        reply.add_protocol(arp.arp_ip(arp.ARP_REPLY, mac, request.dst_ip, request.src_mac, request.src_ip))
        reply.serialize()
        actions = [parser.OFPActionOutput(port)]
        self.datapath.send_msg(
            parser.OFPPacketOut(self.datapath, ofp.OFP_NO_BUFFER, ofp.OFPP_CONTROLLER, actions, reply.data)
        )

    def segment_in(self, msg, client, segment):
        if self.policy is None:
            self.release(msg, [])  # No replica is in service yet. The client will try again.
        else:
            self.release(msg, towards(self.assign(client, segment)))

    def assign(self, client, segment):
        """Gives the segment's connection a rule of its own, and returns its replica."""
        connection = (client, segment.src_port)
        if connection not in self.connections:
            self.connections[connection] = self.choose(client, segment)
        replica = self.connections[connection]
        match = clients(client, tcp_src=segment.src_port)
        self.add_rule(
            CONNECTION, match, towards(replica), idle_timeout=IDLE_TIMEOUT, flags=ofp.OFPFF_SEND_FLOW_REM
        )
        return replica

    def choose(self, client, segment):
        # Bug IX: a SYN may be a duplicate, of a connection that a wildcard rule has already placed.
        is_new = self.previous is None or segment.has_flags(tcp.TCP_SYN)
        return replica_of(client, self.policy if is_new else self.previous)

    @set_ev_cls(ofp_event.EventOFPFlowRemoved, MAIN_DISPATCHER)
    def connection_ended(self, ev):
        self.connections.pop((ev.msg.match["ipv4_src"], ev.msg.match["tcp_src"]), None)

    def release(self, msg, actions):
        """Sends on the packet of a packet-in. With no actions, it is dropped."""
        data = msg.data if msg.buffer_id == ofp.OFP_NO_BUFFER else None
        self.datapath.send_msg(
            parser.OFPPacketOut(self.datapath, msg.buffer_id, msg.match["in_port"], actions, data)
        )

    def add_rule(self, priority, match, actions, **more):
        apply = parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions)
        self.datapath.send_msg(
            parser.OFPFlowMod(self.datapath, priority=priority, match=match, instructions=[apply], **more)
        )

    def delete_rule(self, priority, match):
        self.datapath.send_msg(
            parser.OFPFlowMod(
                self.datapath,
                command=ofp.OFPFC_DELETE_STRICT,
                priority=priority,
                match=match,
                out_port=ofp.OFPP_ANY,
                out_group=ofp.OFPG_ANY,
            )
        )
