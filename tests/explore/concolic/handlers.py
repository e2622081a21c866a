"""Runs the concolic search on one function, and then judges its inputs with os-ken and plain Python."""

import runpy
import struct
import textwrap
from types import SimpleNamespace

from os_ken.ofproto import ofproto_parser, ofproto_protocol

from veriproxy.explore.concolic import Concolic
from veriproxy.model.topology import Host, Link, Port, Topology

HOSTS = tuple(Host(f"h{i}", Port("s1", i), f"10.0.0.{i}", f"00:00:00:00:00:0{i}") for i in (1, 2, 3))
TOPOLOGY = Topology({"s1": 1, "s2": 2}, (Link(Port("s2", 9), Port("s1", 9)),), HOSTS)
IMPORTS = """
import array, collections, ipaddress, json, logging, math, re, socket, struct, types, zlib
import netaddr
from os_ken.lib import addrconv, ip as iplib, mac
from os_ken.lib.packet import arp, dhcp, ethernet, icmp, icmpv6, ipv4, ipv6, lldp, packet, tcp, udp, vlan
def handle(msg):
"""


class Handler:
    """The body of `handle(msg)`. It stands in for the world's probe."""

    def __init__(self, folder, body, version=4, spoof=False):
        path = folder / "app.py"
        path.write_text(IMPORTS + textwrap.indent(textwrap.dedent(body).strip("\n"), "    "))
        self._handle = runpy.run_path(str(path))["handle"]
        self._datapath = ofproto_protocol.ProtocolDesc(version)
        self.files, self.topology, self.version = [str(path)], TOPOLOGY, version
        self.scenario, self.matches = SimpleNamespace(spoof=spoof), []

    def packet_in(self, port, frame):
        if self.version == 1:
            body = struct.pack("!IHHBx", 0xFFFFFFFF, len(frame), port.number, 0)
        else:
            body = struct.pack(
                "!IHBBQHHII6x", 0xFFFFFFFF, len(frame), 0, 0, 0, 1, 12, 0x80000004, port.number
            )
        return struct.pack("!BBHI", self.version, 10, 8 + len(body) + len(frame), 0) + body + frame

    def run(self, switch, wire, edit=lambda message: None, then=()):
        message = ofproto_parser.msg(self._datapath, *ofproto_parser.header(wire), wire)
        edit(message)
        try:
            return SimpleNamespace(result=self._handle(message), errors=[], sent=[])
        except Exception as error:
            return SimpleNamespace(result=type(error).__name__, errors=[error], sent=[])

    def matches_in(self, sent):
        return []

    def stored(self, kind):
        return []

    def packets(self):
        """What the handler really returns for each packet that is found, and the gaps."""
        found = Concolic().packets(self, HOSTS[0])
        self.frames = found.inputs
        return [self.run("s1", self.packet_in(HOSTS[0].at, f)).result for f in found.inputs], found.gaps

    def statistics(self, reply):
        found = Concolic().statistics(self, "s1", reply)
        return [self.run("s1", wire).result for wire in (reply, *found.inputs)], found.gaps
