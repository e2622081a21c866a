"""The concolic search inside whole explorations, of apps as people write them."""

import sys
import textwrap

import pytest

from veriproxy import InputError
from veriproxy.explore import explore
from veriproxy.explore.world import Sent

CONFIG = """
switches: {s1: 1, s2: 2}
links: [[s1:2, s2:2]]
hosts:
  h1: {at: s1:1, ip: 10.0.0.1, mac: 00:00:00:00:00:01}
  h2: {at: s2:1, ip: 10.0.0.2, mac: 00:00:00:00:00:02}
explore:
  properties: [loop]
  steps: [{from: h1, discover: %d}]
"""
APP = """
import zlib
import policy
from ryu.base import app_manager
from ryu.controller import ofp_event
from ryu.controller.handler import MAIN_DISPATCHER, set_ev_cls
from ryu.lib import hub
from ryu.lib.packet import ipv4, packet, udp
from ryu.ofproto import ofproto_v1_0

class App(app_manager.RyuApp):
    OFP_VERSIONS = [ofproto_v1_0.OFP_VERSION]

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.knocked = set()
        self.queue = hub.Queue()
        self.worker = hub.spawn(self.work)

    def work(self):
        while True:
            assert self.queue.get() not in {"10.9.9.9"}

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def packet_in(self, ev):
        msg, datapath = ev.msg, ev.msg.datapath
        pkt = packet.Packet(msg.data)
        ip, datagram = pkt.get_protocol(ipv4.ipv4), pkt.get_protocol(udp.udp)
        if ip and datagram:
%s
        flood = [datapath.ofproto_parser.OFPActionOutput(datapath.ofproto.OFPP_FLOOD)]
        datapath.send_packet_out(msg.buffer_id, msg.in_port, flood)
"""


@pytest.fixture
def search(tmp_path):
    (tmp_path / "policy.py").write_text("def check(port):\n    return {1900: 0}.get(port, 1)\n")

    def run(body, packets=1, more="", **options):
        (tmp_path / "app.py").write_text(APP % textwrap.indent(textwrap.dedent(body), " " * 12))
        (tmp_path / "net.yaml").write_text(CONFIG % packets + more)
        return explore(tmp_path / "app.py", tmp_path / "net.yaml", **options)

    return run


def sent(result, field):
    [finding] = result.violations
    return [e.packet.get(field) for step in finding.steps for e in step.events if isinstance(e, Sent)]


def test_packets_are_discovered_anew_for_each_state(search):
    body = """
    if ip.dst in self.knocked:
        assert datagram.dst_port != 22
    elif datagram.dst_port == 7000:
        self.knocked.add(ip.dst)
    """
    assert sent(search(body, packets=2), "tp_dst") == [7000, 22]
    assert search(body, packets=1).exit_status == 0


def test_a_branch_at_a_later_switch_is_found(search):
    assert sent(search("assert datapath.id != 2 or datagram.src_port != 69"), "tp_src") == [69]


def test_a_value_is_followed_into_a_spawned_worker(search):
    assert sent(search("self.queue.put(ip.dst)"), "nw_dst") == [0x0A090909]


def test_a_value_is_followed_into_the_apps_other_modules(search):
    assert sent(search("1 / policy.check(datagram.dst_port)"), "tp_dst") == [1900]


def test_sources_are_forged_only_on_request(search):
    body = "assert not ip.src.startswith('127.')"
    assert search(body).exit_status == 0
    assert sent(search(body, more="  spoof: true\n"), "nw_src")[0] >> 24 == 127


def test_a_gap_keeps_a_search_from_reading_as_a_proof(search):
    result = search("assert zlib.crc32(ip.dst.encode()) != 7")
    assert (result.violations, result.complete, result.exit_status) == ((), False, 3)
    assert "app.py:30: only 4 values of ipv4_dst were tried" in str(result)


def test_a_module_that_a_handler_imports_late_is_followed_or_a_gap(search, tmp_path):
    (tmp_path / "late.py").write_text("def check(port):\n    assert port != 1900\n")
    assert search("import late; late.check(datagram.dst_port)").exit_status in (1, 3)


def test_a_missing_solver_is_named(search, monkeypatch):
    monkeypatch.setitem(sys.modules, "z3", None)
    with pytest.raises(InputError, match=r"veriproxy\[explore\]"):
        search("pass")


def test_instrumented_code_means_what_the_original_does(search):
    body = """
    class Base:
        __hidden: dict[str, int] = {"a": 1}
        def value(self): return self.__hidden["a"]
    class Derived(Base):
        def value(self): return super().value() + 1
    order, table, width = [], {k: [v] for k, v in {1: 2, **{3: 4}}.items()}, 6
    table[order.append("key") or 1][0] += order.append("value") or 5
    del table[3], order[:0]
    numbers = {*range(3), 7} - {n for n in (0, 1) if (last := n) in (1, 5)}
    match -1 + 2j:
        case -1 - 2j: last = None
    try:
        b"%d" % "x"
    except TypeError as error:
        order.append(type(error).__name__)
    seen = Derived().value(), table, order, numbers, last, f"{'a'!r:>{width}}|{7 % 4:02}", "width" in locals()
    if seen == (2, {1: [7]}, ["key", "value", "TypeError"], {0, 2, 7}, 1, "   'a'|03", True):
        assert datagram.dst_port != 4242
    """
    result = search(body)
    assert sent(result, "tp_dst") == [4242]
    assert result.doubts == ()


def test_a_stored_value_is_followed_into_the_next_packet_in(search):
    result = search("assert 4444 not in self.knocked; self.knocked.add(datagram.dst_port)")
    assert sent(result, "tp_dst") == [4444]  # the next switch sends it to the controller again
    assert any("stores values" in note for note in result.notes)


def test_a_stored_value_is_followed_into_a_timer(search):
    body = """
    def later(port=datagram.dst_port):
        assert port != 23
    if datapath.id == 1:
        hub.spawn_after(5, later)
    """
    assert sent(search(body), "tp_dst") == [23]


RULE = """
    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, "config")
    def connected(self, ev):
        datapath, parser = ev.msg.datapath, ev.msg.datapath.ofproto_parser
        actions = [parser.OFPActionOutput(%s)]
        datapath.send_msg(parser.OFPFlowMod(datapath, parser.OFPMatch(%s), 0, 0, actions=actions))
"""


@pytest.fixture
def with_rule(search, tmp_path):
    def run(body, port, match, **options):
        search("pass", max_states=1)
        app = APP % textwrap.indent(body, " " * 12) + RULE % (port, match)
        (tmp_path / "app.py").write_text(app)
        return explore(tmp_path / "app.py", tmp_path / "net.yaml", **options)

    return run


def test_a_header_that_only_a_rule_tells_apart_gets_a_packet(with_rule):
    result = with_rule("pass", 7, "dl_type=0x800, nw_proto=6, tp_dst=179", properties=["blackhole"])
    assert sent(result, "tp_dst") == [179]


def test_a_path_gets_a_packet_that_no_rule_keeps_from_the_controller(with_rule):
    assert sent(with_rule("1 / 0", 7, "dl_type=0x800, nw_proto=17, tp_dst=80"), "tp_dst") != [80]


def test_a_rule_that_the_packet_itself_brings_about_gets_a_packet(search):
    body = """
    parser = datapath.ofproto_parser
    match = parser.OFPMatch(dl_type=0x800, nw_proto=17, tp_dst=53)
    datapath.send_msg(parser.OFPFlowMod(datapath, match, 0, 0, actions=[parser.OFPActionOutput(7)]))
    table = [parser.OFPActionOutput(datapath.ofproto.OFPP_TABLE)]
    if msg.in_port == 1 and not self.knocked:
        self.knocked.add("once")
        return datapath.send_packet_out(msg.buffer_id, msg.in_port, table)
    """
    assert sent(search(body, properties=["blackhole"]), "tp_dst") == [53]


def test_a_packet_for_nobodys_address_is_owed_to_no_host(with_rule):
    assert with_rule("pass", 7, "dl_type=0x800, nw_dst='10.9.9.9'", properties=["blackhole"]).exit_status == 0
