"""Discovery with no sockets and a clock that the test moves: switches s1, s2 ... with ports 1 to 4.

os-ken encodes the frames and the PacketOuts. Every switch sends what no other rule matches to the controller.
"""

import struct

from os_ken.lib.packet import arp, ethernet
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser
from os_ken.topology.switches import LLDPPacket

from tests.openflow.transcript import DATAPATH, serialize
from tests.proxy.harness import OF13, message
from veriproxy.discovery.observer import TICK, Discovery, LinkOrigin
from veriproxy.model.change import parse_change
from veriproxy.model.topology import Host, Link, Port, Topology
from veriproxy.openflow.attachment import Attachment, Peer
from veriproxy.openflow.frames import Version
from veriproxy.openflow.network import Network
from veriproxy.verify.policy import DEFAULT_POLICIES
from veriproxy.verify.verifier import Verifier

PORTS = (1, 2, 3, 4)
FLOOD = ofp.OFPP_FLOOD
RING = {"s1:2": "s2:3", "s2:2": "s3:3", "s3:2": "s1:3"}


def port(name):
    switch, number = name.split(":")
    return Port(switch, int(number))


def both_ways(cables):
    return cables | {target: source for source, target in cables.items()}


def topology(links=(), hosts=(), count=3):
    return Topology(
        {f"s{number}": number for number in range(1, count + 1)},
        tuple(Link(port(source), port(target)) for source, target in dict(links).items()),
        tuple(Host(name, port(at)) for name, at in dict(hosts).items()),
    )


def lldp(name):
    """The frame of os-ken's topology app for a port."""
    at = port(name)
    return bytes(LLDPPacket.lldp_packet(int(at.switch[1:]), at.number, "02:00:00:00:00:aa", 120))


def arp_request(target=2):
    source = "02:00:00:00:00:01"
    packet = ethernet.ethernet(src=source, ethertype=0x806) / arp.arp(
        src_mac=source, src_ip="10.0.0.1", dst_mac="00:00:00:00:00:00", dst_ip=f"10.0.0.{target}"
    )
    packet.serialize()
    return bytes(packet.data)


def tagged(frame, vlan=100):
    return frame[:12] + struct.pack("!HH", 0x8100, vlan) + frame[12:]


def packet_in(number, frame, *, cut=None, buffer_id=ofp.OFP_NO_BUFFER):
    head = struct.pack("!IH10xHHII6x", buffer_id, len(frame), 1, 12, ofp.OXM_OF_IN_PORT, number)
    return message(OF13, ofp.OFPT_PACKET_IN, 0, head + frame[:cut])


def packet_out(numbers, frame, *, in_port=ofp.OFPP_CONTROLLER, buffer_id=ofp.OFP_NO_BUFFER):
    actions = [parser.OFPActionOutput(number) for number in numbers]
    data = frame if buffer_id == ofp.OFP_NO_BUFFER else None
    return serialize(parser.OFPPacketOut(DATAPATH, buffer_id, in_port, actions, data), 0)


class Journal:
    def __init__(self):
        self.notes, self.warnings, self.raised, self.resolved = [], [], [], []
        self.note = self.notes.append

    def warning(self, kind, text):
        self.warnings.append((kind, text))

    def verdict(self, verdict):
        self.raised += verdict.violations
        self.resolved += verdict.resolved

    def failure(self, doing, error):
        raise error


class Fabric:
    def __init__(self, links=(), hosts=(), count=3, policies=DEFAULT_POLICIES):
        self.now = self._ticked = 0.0
        self.journal = Journal()
        configured = topology(links, hosts, count)
        self.verifier = Verifier(configured, policies)
        self.network = Network(self.verifier, configured, self.journal, clock=lambda: self.now)
        self.discovery = Discovery(self.network)
        self.attachments = {}
        for switch in configured.switches:
            self.apply(
                *(f"{switch} port {n} up" for n in PORTS), f"{switch} add priority=0,actions=controller"
            )
            self.connect(switch)

    def connect(self, switch, controller="first"):
        attachment = Attachment(switch, Version.OF13, controller, Peer("192.0.2.1"), False, lambda: None)
        self.attachments[switch, controller] = attachment
        self.network.switch(int(switch[1:])).connections[controller] = attachment

    def disconnect(self, switch):
        del self.attachments[switch, "first"], self.network.switches[switch].connections["first"]

    def reload(self, configured, renames=None, finds_links=True):
        self.network.force(*self.discovery.reconfigure(configured, (), renames or {}, finds_links))

    def apply(self, *lines):
        self.network.force(*map(parse_change, lines))

    def wait(self, seconds):
        end = self.now + seconds
        while self._ticked + TICK <= end:
            self.now = self._ticked = self._ticked + TICK
            self.discovery.tick()
        self.now = end

    def send(self, switch, numbers, frame, controller="first", **options):
        self.discovery.packet_out(self.attachments[switch, controller], packet_out(numbers, frame, **options))

    def arrive(self, name, frame, controller="first", **options):
        at = port(name)
        self.discovery.packet_in(
            self.attachments[at.switch, controller], packet_in(at.number, frame, **options)
        )

    def probe(self, source, *targets):
        """The controller sends a port's own frame, which comes in at `targets`."""
        self.send(port(source).switch, [port(source).number], lldp(source))
        for target in targets:
            self.arrive(target, lldp(source))

    def rounds(self, count, reach, period=1.0):
        """Probes every port of every connected switch. `reach` has the port or ports that each leads to."""
        for _ in range(count):
            for switch, _ in self.attachments:
                for source in (f"{switch}:{number}" for number in PORTS):
                    self.probe(source, *reach.get(source, "").split())
            self.wait(period)

    @property
    def found(self):
        """The discovered links."""
        links = [known.link for known in self.discovery.links if known.origin is LinkOrigin.DISCOVERED]
        return {(str(link.source), str(link.target)) for link in links}

    def leads_to(self, name):
        """Where the model takes a packet that leaves by a port."""
        at = port(name)
        self.apply(f"{at.switch} add priority=9,in_port=4,ip,actions=output:{at.number}")
        outcomes = self.verifier.trace(Port(at.switch, 4), "ip")
        self.apply(f"{at.switch} delete_strict priority=9,in_port=4,ip")
        return {f"{one.hops[1].switch}:{one.hops[1].in_port}" for one in outcomes if len(one.hops) > 1}
