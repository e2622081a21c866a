"""An os-ken app that verifies its own changes, and evaluates in its event loop what a test sends it.

Run as `python app.py PORT VERSION RAISES` in a folder with a veriproxy.yaml.
"""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Listener

from os_ken import cfg
from os_ken.base.app_manager import AppManager, OSKenApp
from os_ken.controller import event, ofp_event
from os_ken.controller.handler import MAIN_DISPATCHER, set_ev_cls

from veriproxy import osken

switches, verdicts, heard, errors = {}, [], [], []


def rule(switch, port, priority=10, delete=False, table=0, **options):
    """Sends all IPv4 out of a port."""
    datapath = switches[switch]
    ofp, parser = datapath.ofproto, datapath.ofproto_parser
    actions = [parser.OFPActionOutput(port)]
    options |= {"priority": priority, "command": ofp.OFPFC_DELETE_STRICT if delete else ofp.OFPFC_ADD}
    if ofp.OFP_VERSION == 1:
        return parser.OFPFlowMod(datapath, parser.OFPMatch(dl_type=0x800), actions=actions, **options)
    apply = [parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions)]
    options |= {"table_id": table, "out_port": ofp.OFPP_ANY, "out_group": ofp.OFPG_ANY}
    return parser.OFPFlowMod(datapath, match=parser.OFPMatch(eth_type=0x800), instructions=apply, **options)


def send(message):
    return message.datapath.send_msg(message)


def race(ports, count):
    """A thread for each port sends the same rules, each with its own output."""

    def send_all(port):
        return all(send(rule(1, port, priority)) for priority in range(1, count + 1))

    with ThreadPoolExecutor() as threads:
        return all(threads.map(send_all, ports))


def fates(port, packet="ip"):
    with guard.verifier() as verifier:
        return [str(one.fate) + "?" * (not one.certain) for one in verifier.trace(port, packet)]


def rules(switch):
    with guard.verifier() as verifier:
        return list(map(str, verifier.rules(switch)))


def found(kind="violations"):
    return [
        finding.invariant for verdict in verdicts for finding in getattr(verdict, kind) if finding.certain
    ]


class Order(event.EventBase):
    def __init__(self, code, connection):
        self.code, self.connection = code, connection


class App(OSKenApp):
    OFP_VERSIONS = (int(sys.argv[2]),)

    def __init__(self, *args, **kwargs):
        global guard
        super().__init__(*args, **kwargs)
        guard = osken.install("veriproxy.yaml", raises=sys.argv[3] == "True", on_verdict=verdicts.append)
        self.register_handler(Order, self.obey)
        threading.Thread(target=self.take_orders, args=[Listener("orders")], daemon=True).start()

    def take_orders(self, listener):
        connection = listener.accept()
        while True:
            self.send_event(self.name, Order(connection.recv(), connection))

    def obey(self, order):
        try:
            order.connection.send(eval(order.code))
        except Exception as error:
            order.connection.send(f"{type(error).__name__}: {error}")

    @set_ev_cls(ofp_event.EventOFPStateChange, MAIN_DISPATCHER)
    def connected(self, change):
        switches[change.datapath.id] = change.datapath

    @set_ev_cls(ofp_event.EventOFPErrorMsg)
    def failed(self, reply):
        errors.append((reply.msg.xid, reply.msg.type, reply.msg.code))

    @set_ev_cls(
        [
            ofp_event.EventOFPBarrierReply,
            ofp_event.EventOFPFlowStatsReply,
            ofp_event.EventOFPSwitchFeatures,
            ofp_event.EventOFPPacketIn,
        ]
    )
    def hear(self, reply):
        heard.append(type(reply.msg).__name__)


if __name__ == "__main__":
    cfg.CONF(["--ofp-listen-host=127.0.0.1", f"--ofp-tcp-listen-port={sys.argv[1]}"], default_config_files=[])
    AppManager.run_apps([__name__])
