"""The demo's controller: an ordinary os-ken app that installs routes as told, and knows of no proxy.

Run as `python -m veriproxy.lab.route_app PORT SOCKET`. `controller.Controller` sends it orders on SOCKET.
"""

# os-ken has no types.
# mypy: allow-subclassing-any, allow-untyped-decorators

import json
import queue
import socket
import sys
from ipaddress import IPv4Network
from typing import Any

from os_ken import cfg
from os_ken.base.app_manager import AppManager, OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import MAIN_DISPATCHER, set_ev_cls
from os_ken.lib import hub
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

from veriproxy.lab.waiting import wait_for


class RouteApp(OSKenApp):
    OFP_VERSIONS = (ofp.OFP_VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._datapaths: dict[int, Any] = {}
        self._replies: queue.Queue[Any] = queue.Queue()

    def start(self) -> Any:
        super().start()
        return hub.spawn(self._take_orders)

    @set_ev_cls(ofp_event.EventOFPStateChange, MAIN_DISPATCHER)
    def _connected(self, event: Any) -> None:
        self._datapaths[event.datapath.id] = event.datapath

    @set_ev_cls([ofp_event.EventOFPErrorMsg, ofp_event.EventOFPBarrierReply], MAIN_DISPATCHER)
    def _replied(self, event: Any) -> None:
        self._replies.put(event.msg)

    def _take_orders(self) -> None:
        with socket.create_server(sys.argv[2], family=socket.AF_UNIX) as server:
            connection, _ = server.accept()
        for line in connection.makefile():
            connection.sendall(json.dumps(self._carry_out(**json.loads(line))).encode() + b"\n")

    def _carry_out(self, datapath_id: int, route: dict[str, Any] | None) -> list[tuple[int, int]]:
        """Sends the route and a barrier. Returns the type and code of each error before the reply."""
        datapath = wait_for(lambda: self._datapaths.get(datapath_id), f"switch {datapath_id} to connect")
        if route is not None:
            datapath.send_msg(_flow_mod(datapath, **route))
        datapath.send_barrier()
        errors = []
        while isinstance(reply := self._replies.get(), parser.OFPErrorMsg):
            errors.append((reply.type, reply.code))
        return errors


def _flow_mod(datapath: Any, subnet: str, priority: int, port: int, delete: bool) -> Any:
    network = IPv4Network(subnet)
    output = parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [parser.OFPActionOutput(port)])
    return parser.OFPFlowMod(
        datapath,
        command=ofp.OFPFC_DELETE_STRICT if delete else ofp.OFPFC_ADD,
        priority=priority,
        match=parser.OFPMatch(eth_type=0x0800, ipv4_dst=(str(network[0]), str(network.netmask))),
        instructions=[] if delete else [output],
        out_port=ofp.OFPP_ANY,
        out_group=ofp.OFPG_ANY,
    )


if __name__ == "__main__":
    cfg.CONF(
        args=["--ofp-listen-host=127.0.0.1", f"--ofp-tcp-listen-port={sys.argv[1]}"], default_config_files=[]
    )
    AppManager.run_apps([__name__])
