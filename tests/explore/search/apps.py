"""Small apps and networks for the tests of the search, the properties and the findings."""

from textwrap import dedent, indent

from tests.support import ROOT

EXAMPLES = ROOT / "examples" / "explore"
SIMPLE, REPAIRED, LINE, RING = (
    EXAMPLES / "learning_switch" / name for name in ("simple.py", "repaired.py", "line.yaml", "ring.yaml")
)

ONE_SWITCH = """\
switches: {s1: 1}
hosts:
  h1: {at: s1:1, ip: 10.0.0.1, mac: 00:00:00:00:00:01}
  h2: {at: s1:2, ip: 10.0.0.2, mac: 00:00:00:00:00:02}
"""

# OpenFlow 1.0, where a table miss goes to the controller. The body of packet_in starts on line 20.
_APP = """\
from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import MAIN_DISPATCHER, set_ev_cls
from os_ken.ofproto import ofproto_v1_0 as ofp, ofproto_v1_0_parser as parser

class App(OSKenApp):
    OFP_VERSIONS = [ofp.OFP_VERSION]
    count = 0

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def packet_in(self, ev):
        msg, dp = ev.msg, ev.msg.datapath

        def out(*ports):
            actions = [*map(parser.OFPActionOutput, ports)]
            dp.send_msg(parser.OFPPacketOut(dp, msg.buffer_id, msg.in_port, actions))
        def rule(*ports):
            match, actions = parser.OFPMatch(in_port=msg.in_port), [*map(parser.OFPActionOutput, ports)]
            dp.send_msg(parser.OFPFlowMod(dp, match, 0, ofp.OFPFC_ADD, actions=actions))
"""
HUB = "out(ofp.OFPP_FLOOD)"


def write_app(folder, body=HUB, config=ONE_SWITCH):
    """The paths of an app whose packet-in handler is `body`, and of its configuration."""
    folder.mkdir(exist_ok=True)
    (folder / "app.py").write_text(_APP + indent(dedent(body).strip("\n"), " " * 8) + "\n")
    (folder / "veriproxy.yaml").write_text(config)
    return folder / "app.py", folder / "veriproxy.yaml"


def names(result):
    return sorted(violation.invariant for violation in result.violations)
