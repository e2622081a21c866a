"""What controllers are told of the counters that probes have passed, on real Open vSwitch."""

import re
import struct

import pytest

from tests.audit.network import build, connect, running_proxy, send, udp
from tests.audit.test_marks import asked, printed, statistics
from tests.proxy.harness import OF10, OF13, OF15, Controller, encode, message
from tests.support import wait_for
from veriproxy.audit.marks.shares import Share, Shares
from veriproxy.audit.marks.tags import key_of
from veriproxy.formats.changes import parse_change
from veriproxy.model import records

ROUTE = "priority=5,ip,nw_dst=10.0.0.0/8"


def figures(text, *names):
    pattern = ".*?".join(rf"{name}(\d+)" for name in names)
    return [tuple(map(int, found.groups())) for found in re.finditer(pattern, text)]


def port_statistics(version):
    if version == OF10:
        return message(version, 16, 77, struct.pack("!HHH6x", 4, 0, 2))
    return message(version, 18, 77, struct.pack("!HH4xI4x", 4, 0, 2))


@pytest.mark.parametrize("version", [OF10, OF13, OF15])
def test_a_controller_sees_only_real_traffic_in_statistics_and_flow_removed_messages(ovs, version):
    config = build(ovs, ["s1", "s2"], [("s1:2", "s2:2")], ["s1:1", "s2:1"]) + "audit: {tables: off}"
    with Controller(version) as controller, running_proxy(ovs.workspace.path, config, controller) as running:
        connect(ovs, ["s1", "s2"], *running.ports)
        s1, s2 = controller.accept_all(2)
        assert s1.flows(f"send_flow_rem,{ROUTE},actions=output:2") == []
        if version == OF10:
            assert s2.flows(f"{ROUTE},actions=drop") == []
        else:
            assert s2.flows(f"{ROUTE},actions=goto_table:1", f"table=1,{ROUTE},actions=drop") == []
        running.configure(probes=500)  # only now: a probe that was planned without a rule may count in it
        running.wait_until_ready("s1", "s2")
        send(ovs, "s1:1", *[udp("10.0.0.1")] * 3)
        wait_for(lambda: ovs.received("s2:2") > 30, "probes to cross")
        running.configure(probes=0.001)

        def settled():
            """The switch has counted every probe, and the proxy has had every card."""
            ovs.appctl("revalidator/wait")
            assert s1.transact() == s2.transact() == []
            before, seen[:] = list(seen), re.findall(r"n_packets=\d+", ovs.ofctl("dump-flows", "s2"))
            return before == seen

        seen = []
        wait_for(settled)
        real = (3, 180)
        for session, rules in ((s1, 1), (s2, 1 + (version != OF10))):
            assert figures(asked(session, statistics(version, 1)), "n_packets=", "n_bytes=") == [real] * rules
            assert figures(asked(session, statistics(version, 2)), "packet_count=") == [(3 * rules,)]
            tables = asked(session, statistics(version, 3))
            assert figures(tables, "lookup=", "matched=")[:2] == [(3, 3), (0, 0)]
            assert ("table 1: ditto" in tables) == (rules == 2)
        assert figures(asked(s1, port_statistics(version)), "[rt]x pkts=", "bytes=") == [(0, 0), real]
        assert figures(asked(s2, port_statistics(version)), "[rt]x pkts=", "bytes=") == [real, (0, 0)]
        assert s1.flows("delete ip", f"add {ROUTE},actions=output:2") == []
        removed = wait_for(lambda: [frame for frame in s1.seen if frame[1] == 11] or s1.transact())
        assert figures(printed(removed), "pkts", "bytes") == [real]


def record(line):
    return records.pack(parse_change(f"s1 {line}"), lambda _: 0)


@pytest.mark.parametrize(
    ("changes", "keeps_counts", "kept"),
    [
        ([], True, True),
        ([], False, False),
        (["delete ip,nw_dst=11.0.0.0/8", "delete table=1", f"modify {ROUTE},actions=drop"], True, True),
        (["delete ip"], True, False),
        ([f"delete_strict {ROUTE}"], True, False),
        (["delete ip", *["delete arp"] * 300], True, False),
        ([f"add idle_timeout=1,{ROUTE},actions=1"], True, False),
        ([f"modify_strict reset_counts,{ROUTE},actions=1"], True, False),
        (["modify reset_counts,ip,actions=1"], True, False),
        (["modify reset_counts,arp,actions=1"], True, True),
        ([f"add reset_counts,{ROUTE},actions=drop"], True, False),
    ],
)
def test_a_rule_that_is_added_again_keeps_its_share_only_if_it_keeps_its_counters(
    changes, keeps_counts, kept
):
    shares, rule = Shares(lambda: 0.0), record(f"add {ROUTE},actions=1")
    shares.count(0, key_of(rule), rule, 72, 0.0)
    for change in [*map(record, changes), rule]:
        shares.change(change, keeps_counts=keeps_counts)
    assert (shares.of_listed(0, key_of(rule)) is not None) == kept


def test_a_card_or_a_removal_counts_towards_the_life_of_the_rule_that_it_is_about():
    now = 100.0
    shares, rule = Shares(lambda: now), record(f"add {ROUTE},actions=1")
    shares.count(0, key_of(rule), rule, 72, sent=99.0)
    shares.change(rule, keeps_counts=False)
    now = 102.0
    shares.count(0, key_of(rule), rule, 60, sent=99.9)
    shares.count(0, key_of(rule), rule, 80, sent=101.0)
    assert [shares.of_removed(rule, age).second for age in (50.0, 1.9)] == [72, 80]


@pytest.mark.parametrize("version", [OF10, OF13])
def test_real_traffic_shows_in_full_after_a_rule_has_begun_again(ovs, version):
    config = build(ovs, ["s1"], hosts=["s1:1", "s1:2"]) + "audit: {tables: off}"
    matches = [f"priority=5,ip,nw_dst=10.{number}.0.0/16" for number in range(5)]
    actions = ["output:2", "output:2", "mod_vlan_vid:5,resubmit(,1)", "group:1", "meter:1,output:2"]
    rules = [f"{match},actions={one}" for match, one in zip(matches, actions, strict=True)]
    rules = rules[:2] if version == OF10 else [*rules, f"table=1,{matches[2]},actions=output:2"]
    with Controller(version) as controller, running_proxy(ovs.workspace.path, config, controller) as running:
        connect(ovs, ["s1"], *running.ports)
        s1, audit = controller.accept(), running.proxy.audit
        group, meter = "group_id=1,type=all,bucket=output:2", "meter=1,pktps,band=type=drop,rate=100000"
        if version != OF10:
            assert s1.groups(group) == s1.transact(encode(version, "add-meter", meter)) == []
        assert s1.flows(*rules) == []
        running.configure(probes=500)
        wait_for(lambda: audit.coverage.by_probes == len(rules), "every rule to be probed")
        running.configure(probes=0.001)
        assert s1.transact() == s1.transact() == []
        ovs.ofctl("--strict", "del-flows", "s1", matches[0])
        ovs.ofctl("add-flow", "s1", rules[0])
        if version == OF10:
            assert s1.flows(f"delete_strict {matches[1]}", f"modify_strict {rules[1]}") == []
        else:
            assert s1.flows(f"modify_strict reset_counts,{rules[1]}") == []
            assert (
                s1.transact(encode(version, "del-meter", "meter=1") + encode(version, "add-meter", meter))
                == []
            )
            assert s1.flows(rules[4]) == s1.groups("delete group_id=1", group) == s1.flows(rules[3]) == []
        ovs.appctl("revalidator/purge")
        send(ovs, "s1:1", *(udp(f"10.{number}.0.1") for number in range(5)))
        wait_for(lambda: ovs.sent("s1:2") == min(len(rules), 5), "the traffic")
        ovs.appctl("revalidator/purge")
        assert figures(asked(s1, statistics(version, 1)), "n_packets=", "n_bytes=") == [(1, 60)] * len(rules)


def test_a_counter_never_falls_unless_the_switch_has_started_it_again():
    share = Share()
    share.add(5, 500)
    assert share.deduct(7, 700) == (2, 200)
    share.add(3, 300)  # which the switch hasn't counted yet
    assert [share.deduct(7, 700), share.deduct(11, 1100), share.deduct(1, 60)] == [
        (2, 200),
        (3, 300),
        (1, 60),
    ]
