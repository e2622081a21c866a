"""A reactive os-ken controller for chains of switches: each TCP connection gets its own rules, hop by hop.

Run as `python -m bench.proxy_app PORT`. Every switch has ports 1 and 2. A UDP packet makes it build a loop.
"""

# os-ken has no types.
# mypy: allow-subclassing-any, allow-untyped-decorators

import sys
from typing import Any

from os_ken import cfg
from os_ken.base.app_manager import AppManager, OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.lib.packet import ethernet, ipv4, packet, tcp, udp
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

IDLE_TIMEOUT = 60  # seconds


class ReactiveApp(OSKenApp):
    OFP_VERSIONS = (ofp.OFP_VERSION,)

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def _connected(self, event: Any) -> None:
        _add(event.msg.datapath, 0, ofp.OFPP_CONTROLLER)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def _packet_in(self, event: Any) -> None:
        datapath, in_port, data = event.msg.datapath, event.msg.match["in_port"], event.msg.data
        out_port, headers = 3 - in_port, packet.Packet(data)
        if segment := headers.get_protocol(tcp.tcp):
            frame, ip = headers.get_protocol(ethernet.ethernet), headers.get_protocol(ipv4.ipv4)
            fields = {"in_port": in_port, "eth_src": frame.src, "eth_dst": frame.dst, "eth_type": 0x800}
            fields |= {"ip_proto": ip.proto, "ipv4_src": ip.src, "ipv4_dst": ip.dst}
            fields |= {"tcp_src": segment.src_port, "tcp_dst": segment.dst_port}
            _add(datapath, 10, out_port, IDLE_TIMEOUT, **fields)
        elif headers.get_protocol(udp.udp):
            _add(datapath, 10, ofp.OFPP_IN_PORT, eth_type=0x800, ip_proto=132)  # no host sends SCTP
        output = [parser.OFPActionOutput(out_port)]
        datapath.send_msg(parser.OFPPacketOut(datapath, ofp.OFP_NO_BUFFER, in_port, output, data))


def _add(datapath: Any, priority: int, port: int, idle_timeout: int = 0, **fields: object) -> None:
    output = parser.OFPActionOutput(port, ofp.OFPCML_NO_BUFFER)
    datapath.send_msg(
        parser.OFPFlowMod(
            datapath,
            priority=priority,
            idle_timeout=idle_timeout,
            match=parser.OFPMatch(**fields),
            instructions=[parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [output])],
        )
    )


if __name__ == "__main__":
    cfg.CONF(
        args=["--ofp-listen-host=127.0.0.1", f"--ofp-tcp-listen-port={sys.argv[1]}"], default_config_files=[]
    )
    AppManager.run_apps([__name__])
