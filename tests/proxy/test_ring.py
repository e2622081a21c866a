"""The proxy between a ring of real Open vSwitch bridges and a scripted controller."""

import struct
from contextlib import contextmanager

import pytest

from tests.proxy.harness import (
    OF10,
    OF11,
    OF12,
    OF13,
    OF14,
    OF15,
    Controller,
    Error,
    encode,
    encode_flows,
    encode_groups,
    message,
    start_proxy,
    with_xid,
    xid_of,
)
from tests.support import free_ports

NAMES = ("s1", "s2", "s3")
# Port 1 is an edge port, and port 2 leads to the next switch's port 3.
RING = """
switches: {s1: 1, s2: 2, s3: 3}
links: [[s1:2, s2:3], [s2:2, s3:3], [s3:2, s1:3]]
"""
BLOCK_LOOPS = "invariants: [{check: loop, action: block}]\n"
ONWARD = "priority=10,ip,nw_dst=10.0.0.0/16,actions=output:2"
CLOSES = "priority=10,ip,nw_dst=10.0.3.0/24,actions=output:2"
EXIT = "priority=20,ip,nw_dst=10.0.3.0/24,actions=output:1"


def versions(*numbers):
    return pytest.mark.parametrize("version", numbers, ids=lambda number: f"1.{number - 1}")


@pytest.fixture
def bridges(ovs):
    for name in NAMES:
        ovs.add_bridge(name, ports=[1, 2, 3])
    return ovs


@contextmanager
def ring(ovs, version, config=BLOCK_LOOPS):
    """Yields the proxy and the three sessions, once the proxy has read every switch."""
    with Controller(version) as controller:
        proxy = start_proxy(ovs.workspace, controller.port, RING + config)
        for name in NAMES:
            ovs.set_controller(name, proxy.port)
        sessions = controller.accept_all(3)
        for session in sessions:
            session.wait_until_read()
        yield proxy, *sessions
        assert "internal error" not in proxy.output()


def eperm(version, request):
    return Error(xid_of(request), *((3, 2) if version == OF10 else (5, 4)), request)


def table(ovs, name):
    return sorted(
        rule.replace("reset_counts ", "").replace(" actions", ",actions") for rule in ovs.flows(name)
    )


@versions(OF10, OF11, OF12, OF13, OF14, OF15)
def test_the_rule_that_closes_a_loop_is_refused_and_the_event_names_exactly_its_packets(bridges, version):
    with ring(bridges, version) as (proxy, s1, s2, s3):
        exception = "priority=20,ip,nw_dst=10.0.3.8/29,actions=output:1"
        safe = "priority=10,ip,nw_dst=10.0.4.0/24,actions=output:1"
        assert s1.flows(ONWARD) == s2.flows(ONWARD, exception) == []
        *setup, bad, good = encode_flows(version, CLOSES, safe)

        assert s3.transact([*setup, bad, good]) == [eperm(version, bad)]  # before the barrier's reply

        assert [table(bridges, name) for name in NAMES] == [[ONWARD], [ONWARD, exception], [safe]]
        [event] = proxy.blocked()
        assert event["packets"] == [{"match": "ip,nw_dst=10.0.3.0/24", "except": ["ip,nw_dst=10.0.3.8/29"]}]
        assert (event["invariant"], event["switch"], event["certain"]) == ("loop", "s3", True)
        assert event["change"] == "add priority=10,ip,nw_dst=10.0.3.0/24 actions=output:2"
        assert sorted(hop["switch"] for hop in event["path"]) == list(NAMES)
        assert "BLOCKED" in proxy.output()
        assert "is uncertain" not in proxy.output()
        # HELLO, the features reply, a barrier's, the error and a barrier's: none of the proxy's own.
        assert [frame[1] for frame in s3.seen if frame[1] != 12] == [
            0,
            6,
            (reply := s3.seen[-1][1]),
            1,
            reply,
        ]


@versions(OF11, OF13, OF15)
def test_a_group_mod_that_closes_a_loop_is_refused(bridges, version):
    with ring(bridges, version) as (proxy, s1, s2, s3):
        assert s1.flows(ONWARD) == s2.flows(ONWARD) == []
        assert s3.groups("group_id=7,type=all,bucket=output:1") == s3.flows("ip,actions=group:7") == []
        [bad] = encode_groups(version, "modify group_id=7,type=all,bucket=output:1,bucket=output:2")
        assert s3.transact([bad]) == [Error(xid_of(bad), *((5, 4) if version == OF11 else (6, 14)), bad)]
        assert "output:2" not in bridges.ofctl("dump-groups", "s3")
        assert proxy.blocked()[0]["packets"] == [{"match": "ip,nw_dst=10.0.0.0/16", "except": []}]


@versions(OF10, OF11, OF13, OF15)
def test_rules_and_groups_from_before_the_proxy_started_count(bridges, version):
    [port] = free_ports(1)
    for name in NAMES:
        bridges.set_controller(name, port)  # first, since that empties its tables
    bridges.ofctl("add-group", "s1", "group_id=1,type=indirect,bucket=output:2")
    bridges.ofctl("add-flow", "s1", "ip,actions=group:1")
    many = "".join(f"priority=5,tcp,tp_dst={number},actions=output:1\n" for number in range(2000))
    bridges.ofctl("--bundle", "add-flows", "s2", "-", stdin=many + "ip,reg0=0,nw_ttl=9,actions=output:2\n")
    with Controller(version) as controller:
        proxy = start_proxy(bridges.workspace, controller.port, RING + BLOCK_LOOPS, port=port)
        s1, s2, s3 = controller.accept_all(3)
        s1.wait_until_read()
        s2.wait_until_read()
        assert len(s3.flows(CLOSES)) == 1
    assert proxy.blocked()[0]["packets"] == [{"match": "ip,nw_dst=10.0.3.0/24,nw_ttl=9", "except": []}]


def test_a_later_reading_takes_in_what_was_done_to_rules_and_groups_by_hand(bridges):
    with ring(bridges, OF13) as (proxy, s1, s2, s3):
        assert s1.flows(ONWARD) == s2.flows(ONWARD) == []
        assert s3.groups(*(f"group_id={n},type=all,bucket=output:1" for n in (1, 2))) == []
        shield = EXIT.replace("output:1", "group:2")
        assert s3.flows(shield, CLOSES.replace("output:2", "group:1")) == []
        bridges.ofctl("del-groups", "s3", "group_id=2")
        bridges.ofctl("mod-group", "s3", "group_id=1,type=all,bucket=output:2")
        assert len(s3.flows("arp,actions=group:9")) == 1  # the switch's error
        proxy.wait_for(
            lambda: [alarm["packets"][0]["match"] for alarm in proxy.standing()] == ["ip,nw_dst=10.0.3.0/24"],
            "an alarm for the loop alone",
        )


def test_a_nicira_flow_mod_is_refused_in_openflow_10(bridges):
    with ring(bridges, OF10) as (_, s1, s2, s3):
        assert s1.flows("ipv6,actions=output:2") == s2.flows("ipv6,actions=output:2") == []
        *setup, bad = encode_flows(OF10, "ipv6,ipv6_dst=2001:db8::/32,actions=output:2")
        assert bad[1] == 4
        assert s3.transact([*setup, bad]) == [eperm(OF10, bad)]
        assert table(bridges, "s3") == []


@versions(OF10, OF13)
def test_a_delete_passes_with_its_replacement_and_is_refused_without_one(bridges, version):
    with ring(bridges, version) as (_, s1, s2, s3):
        assert s1.flows(ONWARD) == s2.flows(ONWARD) == s3.flows(EXIT, CLOSES) == []
        delete, replacement = "delete_strict " + EXIT.partition(",actions")[0], EXIT.replace("=20", "=30")
        assert len(s3.flows(delete)) == 1
        assert table(bridges, "s3") == [CLOSES, EXIT]
        assert s3.flows(delete, replacement) == []
        assert table(bridges, "s3") == [CLOSES, replacement]

        s3.send(*encode_flows(version, delete.replace("=20", "=30")))  # and no barrier
        assert Error.parse(s3.expect(1)).code == (2 if version == OF10 else 4)


@versions(OF10, OF13)
def test_a_rule_that_the_switch_rejects_protects_nothing(bridges, version):
    limit = ("--id=@t", "create", "Flow_Table", "flow_limit=0", "overflow_policy=refuse")
    bridges.vsctl("--", *limit, "--", "set", "Bridge", "s2", "flow_tables:0=@t")
    with ring(bridges, version) as (proxy, s1, s2, s3):
        assert len(s2.flows(ONWARD)) == 1  # table full
        s2.wait_until_read()
        assert s1.flows(ONWARD) == s3.flows(CLOSES) == []  # a loop, had s2 taken its rule
        assert proxy.blocked() == []


@versions(OF10, OF13, OF15)
def test_an_expiry_that_closes_a_loop_alarms_and_a_port_going_down_resolves_it(bridges, version):
    with ring(bridges, version) as (proxy, s1, s2, s3):
        assert s1.flows(ONWARD) == s2.flows(ONWARD) == []
        assert s3.flows("send_flow_rem,hard_timeout=1," + EXIT, CLOSES) == []
        [alarm] = proxy.wait_for(proxy.standing, "an alarm")
        assert alarm["packets"] == [{"match": "ip,nw_dst=10.0.3.0/24", "except": []}]
        bridges.set_link_state("s2:2", up=False)
        proxy.wait_for(lambda: not proxy.standing(), "the alarm to be resolved")


@versions(OF13, OF14)
def test_a_bundle_that_closes_a_loop_is_refused_and_discarded(bridges, version):
    def bundled(kind, xid, body):
        if version == OF14:
            return message(version, 33 + kind, xid, body)
        return message(version, 4, xid, struct.pack("!II", 0x4F4E4600, 2300 + kind) + body)

    with ring(bridges, version) as (_, s1, s2, s3):
        assert s1.flows(ONWARD) == s2.flows(ONWARD) == []
        [bad] = encode_flows(version, CLOSES)
        add, commit = struct.pack("!IHH", 1, 0, 3) + with_xid(bad, 50), struct.pack("!IHH", 1, 4, 3)
        refusal, failure = s3.transact([bundled(1, 50, add), bundled(0, 51, commit)])
        assert (refusal.xid, refusal.type, refusal.code) == (50, 5, 4)
        assert (failure.xid, failure.type, failure.code) == (
            51,
            *((17, 13) if version == OF14 else (0xFFFF, 2313)),
        )
        [unknown] = s3.transact([bundled(0, 52, commit)])
        assert (unknown.xid, unknown.code) == (
            52,
            2 if version == OF14 else 2302,
        )  # the switch has no such bundle
        assert table(bridges, "s3") == []


def test_deleting_a_meter_takes_its_rules_out_of_the_model(bridges):
    with ring(bridges, OF13) as (proxy, s1, s2, s3):
        assert s1.flows(ONWARD) == s2.flows(ONWARD) == []
        assert s3.transact(encode(OF13, "add-meter", "meter=1,kbps,band=type=drop,rate=100")) == []
        assert s3.flows(EXIT.replace("actions=", "actions=meter:1,"), CLOSES) == []
        assert s3.transact(encode(OF13, "del-meter", "meter=1")) == []
        assert table(bridges, "s3") == [CLOSES]
        assert [alarm["invariant"] for alarm in proxy.standing()] == ["loop"]


def test_a_table_that_continues_on_a_miss_is_read_and_its_table_mod_is_judged(bridges):
    bridges.ofctl("-O", "OpenFlow11", "mod-table", "s2", "0", "continue")
    with ring(bridges, OF12) as (_, s1, s2, s3):
        assert s1.flows(ONWARD) == s2.flows("table=1," + ONWARD) == s3.flows("table=1," + CLOSES) == []
        go_on = message(OF12, 17, 9, struct.pack("!B3xI", 0, 1))
        assert s3.transact([go_on]) == [Error(9, 8, 2, go_on)]


def test_a_miss_setting_that_openflow_11_reports_ambiguously_makes_the_switch_uncertain(bridges):
    bridges.ofctl("-O", "OpenFlow11", "mod-table", "s2", "0", "continue")
    with ring(bridges, OF11) as (proxy, *_):
        proxy.wait_for_output("s2 is uncertain: in OpenFlow 1.1")


@versions(OF10, OF12, OF13)
def test_a_table_miss_is_a_black_hole_only_where_the_switch_drops(bridges, version):
    with ring(bridges, version, "settle: 0.05\n") as (proxy, s1, s2, s3):
        assert s1.flows(CLOSES) == []
        dropped = "CONTROLLER" not in (trace := bridges.appctl("ofproto/trace", "s2", "in_port=3,ip"))
        dropped = dropped and "controller(" not in trace
        assert dropped == (version == OF13)
        assert s3.flows("arp,actions=output:9") == []  # a black hole in any version

        def alarms():
            return {each["packets"][0]["match"] for each in proxy.standing() if each["certain"]}

        proxy.wait_for(lambda: "arp" in alarms(), "the network to settle")
        assert alarms() == ({"arp", "ip,nw_dst=10.0.3.0/24"} if dropped else {"arp"})
        assert s2.flows(EXIT) == s3.flows("delete arp") == []
        proxy.wait_for(lambda: not proxy.standing(), "the repairs to be seen")
