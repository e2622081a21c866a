"""Switches do what OpenFlow says, in messages that os-ken's parsers read."""

import dpkt
import pytest

from tests.explore.world.worlds import LINE, RING, ends, every_event, logs, make, only, ping, reachable, run
from veriproxy import Verifier
from veriproxy.explore.world import (
    Call,
    Dropped,
    Expiry,
    Fail,
    Forwarded,
    Kind,
    Looped,
    Loss,
    PacketIn,
    Received,
    Refused,
    RuleRemoved,
    Send,
    Undecided,
    Wait,
)

both = pytest.mark.parametrize("version", ["1.0", "1.3"])
UDP = Send("h1", "udp,nw_dst=10.0.0.2,tp_dst=53")


def delivered(events):
    return [event.packet for event in only(Received, events)]


@both
def test_a_buffered_packet_is_cut_short_and_stays_until_it_is_released(tmp_path, version):
    body = """
    def connected(self, dp): add(dp, [out(ofp.OFPP_CONTROLLER, 20)])
    def packet(self, msg): self.log.append((len(msg.data), msg.total_len, msg.reason)); self.msg = msg
    def go(self): release(self.msg, out(2))
    """
    world = make(tmp_path, body, UDP, version=version)
    state, _ = run(world)
    assert world.app(state).log == [(20, 60, 1)]
    assert [packet.id for packet in world.buffered(state)["s1"]] == ["h1.1.1"]

    world = make(tmp_path, body, UDP, Wait(), Call("go"), Call("go"), version=version)
    state, events = run(world)
    assert [len(packet.frame) for packet in delivered(events)] == [60] and world.buffered(state) == {"s1": ()}
    assert "no packet is in buffer" in only(Refused, events)[0].cause


def test_a_switch_with_full_buffers_sends_the_whole_packet(tmp_path):
    body = "def packet(self, msg): self.log.append(msg.buffer_id == ofp.OFP_NO_BUFFER)"
    assert logs(make(tmp_path, body, ping(2), version="1.0", buffers=1)) == {(False, True)}


@both
@pytest.mark.parametrize(
    "how",
    [
        "add(self.dp, [out(2)], buffer_id=msg.buffer_id)",
        "add(self.dp, [out(2)]); release(msg, out(ofp.OFPP_TABLE))",
    ],
)
def test_a_buffer_is_released_through_the_table(tmp_path, version, how):
    body = (
        f"def connected(self, dp): add(dp, [out(ofp.OFPP_CONTROLLER, 99)], 0)\ndef packet(self, msg): {how}"
    )
    world = make(tmp_path, body, UDP, version=version)
    state, events = run(world)
    assert [packet.id for packet in delivered(events)] == ["h1.1.1"]
    assert not world.buffered(state)["s1"] and not world.held(state)


@pytest.mark.parametrize(
    ("version", "body", "loss"),
    [
        ("1.3", "def connected(self, dp): pass", Loss.MISS),
        ("1.0", "def connected(self, dp): add(dp, [])", Loss.RULE),
        ("1.3", "def connected(self, dp): add(dp, [out(1)])", Loss.INGRESS),
        ("1.0", "def connected(self, dp): add(dp, [out(7)])", Loss.DEAD_PORT),
        ("1.0", "def packet(self, msg): release(msg)", Loss.DISCARDED),
        (
            "1.3",
            "def connected(self, dp): Base.connected(self, dp); "
            "dp.send_msg(parser.OFPSetAsync(dp, [2, 2], [7, 7], [7, 7]))",
            Loss.OTHER,
        ),
    ],
)
def test_a_lost_copy_says_why(tmp_path, version, body, loss):
    assert [event.loss for event in only(Dropped, run(make(tmp_path, body, UDP, version=version))[1])] == [
        loss
    ]


def test_a_packet_in_has_the_table_the_cookie_the_metadata_and_the_rewritten_frame(tmp_path):
    body = """
    def connected(self, dp):
        onward = [parser.OFPInstructionWriteMetadata(5, 255), parser.OFPInstructionGotoTable(3)]
        add(dp, [parser.OFPActionSetField(eth_src="02:00:00:00:00:09")], also=onward)
        add(dp, [out(ofp.OFPP_CONTROLLER)], 0, table_id=3, cookie=77)
    def packet(self, msg):
        self.log += [msg.table_id, msg.cookie, msg.match["metadata"], msg.reason, msg.data[11]]
    """
    assert logs(make(tmp_path, body, UDP)) == {(3, 77, 5, 0, 9)}


def test_rewrites_reach_the_frame_with_good_checksums(tmp_path):
    body = """
    def connected(self, dp):
        field = parser.OFPActionSetField
        changes = [field(ipv4_dst="10.9.9.9"), field(udp_dst=5353), field(ip_dscp=3)]
        changes.append(parser.OFPActionDecNwTtl())
        tag = [parser.OFPActionPushVlan(), field(vlan_vid=0x1007)]
        add(dp, [*changes, *tag, out(2)], match=dict(eth_type=0x800, ip_proto=17))
    """
    (packet,) = delivered(run(make(tmp_path, body, UDP))[1])
    frame = dpkt.ethernet.Ethernet(packet.frame)
    ip = frame.data
    assert (frame.vlan_tags[0].id, ip.dst, ip.tos, ip.ttl, ip.data.dport) == (
        7,
        b"\x0a\x09\x09\x09",
        12,
        63,
        5353,
    )
    sums, ip.sum, ip.data.sum = (ip.sum, ip.data.sum), 0, 0
    again = dpkt.ip.IP(bytes(ip))
    assert (again.sum, again.data.sum) == sums


@pytest.mark.parametrize(
    ("push", "match", "pop"),
    [("PushMpls()", "eth_type=0x8847", "PopMpls(0x800)"), ("PushVlan()", "vlan_vid=0x1000", "PopVlan()")],
)
def test_a_label_or_tag_that_is_pushed_and_popped_leaves_the_frame_as_it_was(tmp_path, push, match, pop):
    body = f"""
    def connected(self, dp):
        add(dp, [parser.OFPAction{push}, out(2)], match=dict(in_port=1, eth_type=0x800))
        add(dp, [parser.OFPAction{pop}, out(1)], match=dict(in_port=2, {match}))
    """
    _, events = run(make(tmp_path, body, ping(), topology=LINE))
    assert [len(event.packet.frame) for event in only(Forwarded, events)] == [64, 60, 64, 60]
    assert [(one.kind, one.frame == one.original) for one in delivered(events)] == [
        ("ping", True),
        ("pong", True),
    ]


def test_every_bucket_of_a_select_group_is_explored(tmp_path):
    body = """
    def connected(self, dp):
        buckets = [parser.OFPBucket(1, actions=[out(port)]) for port in (2, 3)]
        dp.send_msg(parser.OFPGroupMod(dp, ofp.OFPGC_ADD, ofp.OFPGT_SELECT, 1, buckets))
        add(dp, [parser.OFPActionGroup(1)], match=dict(in_port=1))
    """
    assert {event.to for event in only(Forwarded, every_event(make(tmp_path, body, UDP, topology=RING)))} == {
        "s2",
        "s3",
    }


def test_a_failover_group_follows_a_link_failure(tmp_path):
    body = """
    def connected(self, dp):
        buckets = [parser.OFPBucket(0, port, actions=[out(port)]) for port in (2, 3)]
        dp.send_msg(parser.OFPGroupMod(dp, ofp.OFPGC_ADD, ofp.OFPGT_FF, 1, buckets))
        add(dp, [parser.OFPActionGroup(1)], match=dict(in_port=1))
    @on("PortStatus")
    def status(self, ev): self.log.append((ev.msg.datapath.id, ev.msg.desc.port_no, ev.msg.desc.state))
    """
    world = make(tmp_path, body, UDP, Wait(), Fail("s1:2"), Wait(), UDP, topology=RING)
    state, events = run(world)
    assert [event.to for event in only(Forwarded, events)] == ["s2", "s3"]
    assert world.app(state).log == [(1, 2, 1), (2, 3, 1)]


@both
def test_a_flood_on_a_ring_comes_round_through_the_controller_and_ends(tmp_path, version):
    _, events = run(make(tmp_path, "pass", UDP, topology=RING, version=version))
    trails = {" ".join(map(str, event.packet.hops)) for event in only(Looped, events)}
    assert trails == {"s1:1 s2:3 s3:3 s1:3 s2:3", "s1:1 s3:2 s2:2 s1:2 s3:2"}


@both
def test_the_order_in_which_rules_came_leaves_no_trace(tmp_path, version):
    body = "def rule(self, port): add(self.dp, [out(port)], match=dict(in_port=3 - port))"
    world = make(tmp_path, body, Call("rule", (1,)), Call("rule", (2,)), version=version)
    (state,) = ends(world)
    verifier = Verifier(world.topology_at(state))
    verifier.load(world.changes(state))
    assert [outcome.port for outcome in verifier.trace("h1", "ip")] == [2]
    assert set(verifier.rules("s1")) == set(world.rules(state, "s1"))


@pytest.mark.parametrize(
    ("version", "statement", "error"),
    [
        ("1.3", "add(dp, [], match=dict(tcp_dst=80))", "OFPET_BAD_MATCH OFPBMC_BAD_PREREQ"),
        (
            "1.3",
            "add(dp, [parser.OFPActionSetField(tcp_dst=1)])",
            "OFPET_BAD_ACTION OFPBAC_MATCH_INCONSISTENT",
        ),
        ("1.3", "add(dp, [parser.OFPActionGroup(4)])", "OFPET_BAD_ACTION OFPBAC_BAD_OUT_GROUP"),
        (
            "1.3",
            "add(dp, [], also=[parser.OFPInstructionGotoTable(0)])",
            "OFPET_BAD_INSTRUCTION OFPBIC_BAD_TABLE_ID",
        ),
        (
            "1.3",
            "add(dp, [], also=[parser.OFPInstructionMeter(2)])",
            "OFPET_METER_MOD_FAILED OFPMMFC_UNKNOWN_METER",
        ),
        (
            "1.3",
            "dp.send_msg(parser.OFPGroupMod(dp, ofp.OFPGC_MODIFY, 0, 1))",
            "OFPET_GROUP_MOD_FAILED OFPGMFC_UNKNOWN_GROUP",
        ),
        ("1.3", "dp.send_packet_out(ofp.OFP_NO_BUFFER, 1, [out(2)])", "OFPET_BAD_REQUEST OFPBRC_BAD_PACKET"),
        (
            "1.3",
            "dp.send_msg(parser.OFPPortMod(dp, 1, '00:00:00:00:00:00', 1, 1, 0))",
            "OFPET_PORT_MOD_FAILED OFPPMFC_BAD_HW_ADDR",
        ),
        ("1.0", "dp.send_packet_out(9, 1, [out(2)])", "OFPET_BAD_REQUEST OFPBRC_BUFFER_UNKNOWN"),
        (
            "1.0",
            "add(dp, []); add(dp, [], match=dict(in_port=1), flags=2)",
            "OFPET_FLOW_MOD_FAILED OFPFMFC_OVERLAP",
        ),
        ("1.0", "dp.send(bytes([1, 99, 0, 8, 0, 0, 0, 0]))", "OFPET_BAD_REQUEST OFPBRC_BAD_TYPE"),
    ],
)
def test_a_bad_request_gets_its_error(tmp_path, version, statement, error):
    body = f"""
    def connected(self, dp): {statement}
    @on("ErrorMsg")
    def failed(self, ev):
        self.log.append([ev.msg.type, ev.msg.code] == [getattr(ofp, one) for one in {error.split()}])
    """
    world = make(tmp_path, body, version=version)
    assert logs(world) == {(True,)} and len(only(Refused, world.boot)) == 1


@both
def test_a_barrier_reply_has_its_requests_xid_and_follows_the_rule(tmp_path, version):
    body = """
    def packet(self, msg):
        add(self.dp, [out(2)])
        request = parser.OFPBarrierRequest(self.dp)
        self.dp.send_msg(request)
        self.log.append(request.xid)
    @on("BarrierReply")
    def done(self, ev): self.log.remove(ev.msg.xid); self.confirmed = True
    """
    world = make(tmp_path, body, ping(2), version=version)
    confirmed = [state for state, _ in list(reachable(world)) if hasattr(world.app(state), "confirmed")]
    assert confirmed and all(world.rules(state, "s1")[0].priority == 1 for state in confirmed)
    assert logs(world) == {()}


@both
def test_statistics_count_what_was_forwarded(tmp_path, version):
    body = """
    def connected(self, dp):
        add(dp, [out(2)], 7, dict(in_port=1), cookie=3)
        add(dp, [out(1)], 8, dict(in_port=2))
    def ask(self):
        dp, old, match = self.dp, ofp.OFP_VERSION == 1, parser.OFPMatch(in_port=1)
        request = parser.OFPFlowStatsRequest
        dp.send_msg(request(dp, 0, match, 255, 0xFFFF) if old else request(dp, match=match))
        dp.send_msg(parser.OFPPortStatsRequest(dp, 0, 2))
        dp.send_msg(parser.OFPDescStatsRequest(dp, 0))
    @on("FlowStatsReply")
    def flows(self, ev):
        for one in ev.msg.body:
            actions = one.actions if ofp.OFP_VERSION == 1 else one.instructions[0].actions
            self.log.append((one.priority, one.cookie, one.match["in_port"], actions[0].port,
                             one.packet_count, one.byte_count))
    @on("PortStatsReply")
    def ports(self, ev):
        self.log += [(one.port_no, one.rx_packets, one.tx_packets, one.tx_bytes) for one in ev.msg.body]
    @on("DescStatsReply")
    def described(self, ev): self.log.append(ev.msg.body.dp_desc)
    """
    world = make(tmp_path, body, UDP, UDP, Wait(), Call("ask"), version=version)
    assert logs(world) == {((7, 3, 1, 2, 2, 120), (2, 0, 2, 120), b"s1")}


TIMED = """
def connected(self, dp):
    add(dp, [out(2)], 5, dict(in_port=1), idle_timeout=5, hard_timeout=30, flags=ofp.OFPFF_SEND_FLOW_REM)
def packet(self, msg): pass
@on("FlowRemoved")
def removed(self, ev):
    self.log.append((ev.msg.reason, ev.msg.priority, ev.msg.match["in_port"], ev.msg.packet_count))
"""


@both
def test_a_rule_expires_either_way_and_the_app_is_told(tmp_path, version):
    expected = {((reason, 5, 1, count),) for reason in (0, 1) for count in (0, 1)}
    assert logs(make(tmp_path, TIMED, UDP, version=version)) == expected
    assert logs(make(tmp_path, TIMED, version=version, idle_expiry=False)) == {((1, 5, 1, 0),)}
    assert logs(make(tmp_path, TIMED, UDP, version=version, expiry=Expiry.OFF)) == {()}
    assert logs(make(tmp_path, TIMED, UDP, Wait("hard"), version=version, expiry="off")) == {((1, 5, 1, 1),)}


@pytest.mark.parametrize(("expiry", "races"), [(Expiry.QUIET, False), (Expiry.ANY, True)])
def test_expiry_races_with_packets_only_if_asked(tmp_path, expiry, races):
    world = make(tmp_path, TIMED, UDP, expiry=expiry)
    kinds = [{step.transition.kind for step in steps} for _, steps in reachable(world)]
    assert ({Kind.EXPIRE, Kind.PACKET} in kinds) == races


def test_a_delete_removes_the_rules_that_it_covers(tmp_path):
    body = (
        TIMED
        + "def wipe(self): add(self.dp, [], command=ofp.OFPFC_DELETE, out_port=2, out_group=ofp.OFPG_ANY)"
    )
    world = make(tmp_path, body, Call("wipe"), expiry="off")
    state, events = run(world)
    assert [event.reason for event in only(RuleRemoved, events)] == ["delete"]
    assert world.app(state).log == [(2, 5, 1, 0)] and not world.rules(state, "s1")


def test_a_port_that_is_set_not_to_flood_is_left_out(tmp_path):
    body = """
    def connected(self, dp):
        dp.send_msg(parser.OFPPortMod(dp, 2, dp.ports[2].hw_addr, ofp.OFPPC_NO_FLOOD, ofp.OFPPC_NO_FLOOD, 0))
    """
    _, events = run(make(tmp_path, body, UDP, version="1.0"))
    assert only(PacketIn, events) and not delivered(events)


@pytest.mark.parametrize(
    "statement",
    [
        "add(dp, [out(ofp.OFPP_NORMAL)])",
        "add(dp, [parser.OFPActionExperimenterUnknown(77, bytes(8))])",
        "dp.send_msg(parser.OFPTableFeaturesStatsRequest(dp))",
        "dp.send_msg(parser.OFPRoleRequest(dp, ofp.OFPCR_ROLE_SLAVE, 0))",
        "add(dp, [parser.OFPActionSetField(ipv4_dst='1.2.3.4'), parser.OFPActionPushMpls(), out(2)], "
        "match=dict(eth_type=0x800))",
        "dp.close()",
    ],
)
def test_what_the_model_cannot_know_is_undecided(tmp_path, statement):
    assert only(Undecided, run(make(tmp_path, f"def connected(self, dp): {statement}", UDP))[1])
