"""Hosts and links, and what a packet remembers."""

import dpkt
import pytest
from os_ken.lib.packet import packet as os_ken_packet

from tests.explore.world.worlds import LEARNING, LINE, every_event, logs, make, only, ping, reachable, run
from veriproxy import Host, Port, Topology
from veriproxy.explore.world import Connect, Dropped, Fail, Loss, Move, Ping, Received, Send, Sent, Wait

WIRE = "def connected(self, dp): add(dp, [out(ofp.OFPP_FLOOD)])"


def sent(events):
    return [(event.host, event.packet.kind) for event in only(Sent, events)]


def test_a_host_resolves_an_address_before_it_pings(tmp_path):
    _, events = run(make(tmp_path, WIRE, ping(2), arp=True))
    assert sent(events) == [("h1", "arp request"), ("h2", "arp reply"), *[("h1", "ping"), ("h2", "pong")] * 2]


def test_a_connection_has_a_handshake_and_data_in_frames_that_other_parsers_read(tmp_path):
    _, events = run(make(tmp_path, WIRE, Connect("h1", "h2", 443, 1234, data=2), ping(), arp=True))
    packets = [event.packet for event in only(Sent, events)]
    segments = [dpkt.ethernet.Ethernet(one.frame).data.data for one in packets[2:7]]
    assert [(one.sport, one.flags, one.seq, one.ack) for one in segments] == [
        *[(1234, 2, 0, 0), (443, 18, 0, 1), (1234, 16, 1, 1), (1234, 24, 1, 1), (1234, 24, 9, 1)]
    ]
    assert packets[2].reverse_flow == packets[3].flow != packets[2].flow == packets[6].flow
    for one in packets[2:]:
        ip = dpkt.ethernet.Ethernet(one.frame).data
        whole, ip.sum, ip.data.sum = bytes(ip), 0, 0
        assert bytes(ip) == whole
    names = [os_ken_packet.Packet(one.frame).protocols[1].protocol_name for one in packets]
    assert names == ["arp"] * 2 + ["ipv4"] * 7 and len({one.id for one in packets}) == 9


def test_a_duplicate_syn_may_come_before_or_after_the_data(tmp_path):
    body = "def packet(self, msg):\n if port_of(msg) == 1: self.log.append(msg.data[47])"
    body += "\n Base.packet(self, msg)"
    assert logs(make(tmp_path, body, Connect("h1", "h2", duplicate_syn=True))) == {
        *[(2, 2, 16, 24), (2, 16, 2, 24), (2, 16, 24, 2)]
    }


def test_a_segment_of_no_connection_is_reset(tmp_path):
    _, events = run(make(tmp_path, WIRE, Send("h1", "tcp,nw_dst=10.0.0.2,tp_dst=80,tcp_flags=0x10")))
    assert sent(events) == [("h1", "packet"), ("h2", "reset")]


def test_a_virtual_address_is_resolved_by_the_app_and_answered_by_its_alias(tmp_path):
    top = "from ryu.lib.packet import arp, ethernet, packet"
    body = """
    def packet(self, msg):
        if (ask := packet.Packet(msg.data).get_protocol(arp.arp)) is None:
            return Base.packet(self, msg)
        mac = "00:00:00:00:00:02"
        reply = arp.arp_ip(2, mac, ask.dst_ip, ask.src_mac, ask.src_ip)
        answer = ethernet.ethernet(ask.src_mac, mac, 0x806) / reply
        answer.serialize()
        self.dp.send_packet_out(in_port=ofp.OFPP_CONTROLLER, actions=[out(port_of(msg))], data=answer.data)
    """
    _, events = run(make(tmp_path, body, Ping("h1", "10.0.0.100"), top=top, aliases={"h2": ("10.0.0.100",)}))
    received = [(one.packet.sender, one.packet.to, one.packet.kind) for one in only(Received, events)]
    assert received == [("controller", "h1", "packet"), ("h1", "h2", "ping"), ("h2", "h1", "pong")]


@pytest.mark.parametrize(
    ("options", "settings", "most"), [({}, {}, 3), ({"concurrent": False}, {}, 1), ({}, {"burst": 2}, 2)]
)
def test_the_pings_in_flight_are_bounded_as_asked(tmp_path, options, settings, most):
    world = make(tmp_path, WIRE, ping(3, **options), **settings)
    assert max(len(world.in_flight(state)) for state, _ in reachable(world)) == most
    assert sent(run(world)[1]).count(("h2", "pong")) == 3


def test_a_host_in_another_vlan_ignores_a_ping(tmp_path):
    hosts = tuple(Host(f"h{n}", Port("s1", n), vlan=vlan) for n, vlan in enumerate((5, 6, 5), 1))
    _, events = run(make(tmp_path, WIRE, ping(), Ping("h1", "h3"), topology=Topology(hosts=hosts)))
    assert [(one.host, one.packet.kind) for one in only(Received, events) if one.accepted] == [
        ("h3", "ping"),
        ("h1", "pong"),
    ]


@pytest.mark.parametrize("carrier", [True, False])
def test_after_a_move_a_stale_rule_loses_packets_until_it_expires(tmp_path, carrier):
    steps = ping(2, concurrent=False), Wait(), Move("h2", "s1:3", carrier), Wait(), ping(), Wait("all")
    body = (
        LEARNING
        + "@on('PortStatus')\ndef status(self, ev): self.log.append((ev.msg.desc.port_no, ev.msg.desc.state))"
    )
    world = make(tmp_path, body, *steps, Ping("h2", "h1"), expiry="off")
    state, events = run(world)
    assert [(one.packet.id, one.loss) for one in only(Dropped, events) if one.packet.id == "h1.5.1"] == [
        ("h1.5.1", Loss.DEAD_PORT if carrier else Loss.NO_HOST)
    ]
    assert world.app(state).log == [(2, 1), (3, 4)] * carrier
    assert len(only(Dropped, events)) == (1 if carrier else 2)  # a flood passes over a port that is down
    assert only(Received, events)[-1].host == "h2" and str(world.location(state, "h2")) == "s1:3"


def test_a_host_that_announces_its_move_sends_from_its_new_port(tmp_path):
    world = make(
        tmp_path, "def packet(self, msg): self.log.append(port_of(msg))", Move("h2", "s1:3", announce=True)
    )
    assert logs(world) == {(3,)}


@pytest.mark.parametrize(("step", "loss"), [(Fail("s1:2"), Loss.LINK), (Move("h2", "s2:5"), Loss.MOVED)])
def test_a_packet_may_be_caught_on_its_way(tmp_path, step, loss):
    events = every_event(make(tmp_path, WIRE, ping(), step, topology=LINE))
    assert loss in {one.loss for one in only(Dropped, events)} and ("h2", "pong") in sent(events)


@pytest.mark.parametrize(
    ("fault", "more"), [("lose", {(1,), (2,)}), ("duplicate", {(1, 1, 2), (1, 2, 2)}), ("reorder", {(2, 1)})]
)
def test_links_have_faults_within_their_budget(tmp_path, fault, more):
    body = "def packet(self, msg): self.log.append(msg.data[41])"
    assert logs(make(tmp_path, body, ping(2), **{fault: 1})) == {(1, 2), *more}


def test_a_packet_keeps_its_identity_when_the_app_stores_it_and_rewrites_it(tmp_path):
    body = """
    def packet(self, msg):
        if port_of(msg) == 1:
            self.frame = msg.data[:6] + b"\\2" * 6 + msg.data[12:]
            self.dp.send_barrier()
    @on("BarrierReply")
    def later(self, ev): self.dp.send_packet_out(in_port=1, actions=[out(2)], data=self.frame)
    """
    (packet,) = [one.packet for one in only(Received, run(make(tmp_path, body, ping()))[1])]
    assert (packet.id, packet.get("dl_src"), list(map(str, packet.hops))) == (
        "h1.1.1",
        0x020202020202,
        ["s1:1"],
    )
