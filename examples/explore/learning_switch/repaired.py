"""A learning switch that follows moving hosts, sets up both directions at once, and copes with rings.

It learns the links from os-ken's topology service, so a real controller needs `--observe-links`.
"""

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.lib.packet import ethernet, lldp, packet
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser
from os_ken.topology import event as topology
from simple import add_path, add_rule, is_group, release


class RepairedSwitch(OSKenApp):
    OFP_VERSIONS = (ofp.OFP_VERSION,)

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.datapaths = {}
        self.links = {}  # (datapath id, port) -> the same for the other end
        self.tree = set()  # the ends of the links in use
        self.down = set()  # a packet that was queued at one of these ports says nothing of its sender
        self.hosts = {}  # MAC address -> (datapath id, port)

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def switch_joined(self, ev):
        datapath = ev.msg.datapath
        self.datapaths[datapath.id] = datapath
        add_rule(datapath, 0, parser.OFPMatch(), parser.OFPActionOutput(ofp.OFPP_CONTROLLER, 128))

    @set_ev_cls(topology.EventLinkAdd)
    def link_added(self, ev):
        near, far = ((end.dpid, end.port_no) for end in (ev.link.src, ev.link.dst))
        self.links[near], self.links[far] = far, near
        if self.port_towards(near[0], far) is None:  # Repairs III: a link that closes a ring stays unused.
            self.tree |= {near, far}

    @set_ev_cls(ofp_event.EventOFPPortStatus, MAIN_DISPATCHER)
    def port_changed(self, ev):
        port = (ev.msg.datapath.id, ev.msg.desc.port_no)
        if ev.msg.reason == ofp.OFPPR_DELETE or ev.msg.desc.state & ofp.OFPPS_LINK_DOWN:
            self.down.add(port)
            for mac in [mac for mac, place in self.hosts.items() if place == port]:
                self.forget(mac)
        else:
            self.down.discard(port)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def packet_in(self, ev):
        msg = ev.msg
        datapath, in_port = msg.datapath, msg.match["in_port"]
        here = (datapath.id, in_port)
        eth = packet.Packet(msg.data).get_protocol(ethernet.ethernet)
        if eth.dst == lldp.LLDP_MAC_NEAREST_BRIDGE or (here in self.links and here not in self.tree):
            release(msg)
            return
        if here not in self.links and here not in self.down and not is_group(eth.src):
            if self.hosts.get(eth.src, here) != here:
                self.forget(eth.src)
            self.hosts[eth.src] = here
        out_port = self.port_towards(datapath.id, self.hosts[eth.dst]) if eth.dst in self.hosts else None
        if out_port is None:
            release(msg, ofp.OFPP_FLOOD)
        elif out_port == in_port:
            release(msg)
        else:
            # Repairs II: the way back is ready before this packet can be answered. A packet that its
            # sender left behind when it moved says nothing about that way.
            if eth.src in self.hosts and self.port_towards(datapath.id, self.hosts[eth.src]) == in_port:
                add_path(datapath, out_port, eth.dst, eth.src, in_port)
            add_path(datapath, in_port, eth.src, eth.dst, out_port)
            release(msg, out_port)

    def port_towards(self, dpid, place, came_by=None):
        """The port by which the tree leads from a switch to `place`, if it does."""
        if dpid == place[0]:
            return place[1]
        for end in sorted(self.tree):
            if end[0] == dpid and end != came_by:
                far = self.links[end]
                if self.port_towards(far[0], place, far) is not None:
                    return end[1]
        return None

    def forget(self, mac):
        """Repairs I: no rule outlives the place of its host."""
        del self.hosts[mac]
        for datapath in self.datapaths.values():
            for match in (parser.OFPMatch(eth_dst=mac), parser.OFPMatch(eth_src=mac)):
                datapath.send_msg(
                    parser.OFPFlowMod(
                        datapath,
                        command=ofp.OFPFC_DELETE,
                        match=match,
                        out_port=ofp.OFPP_ANY,
                        out_group=ofp.OFPG_ANY,
                    )
                )
