"""What postcards and probes add to real Open vSwitch, and that neither controller nor model sees it."""

import re
import struct
import subprocess
from contextlib import contextmanager
from itertools import count
from types import SimpleNamespace

import pytest

from tests.audit.network import build, connect, running_proxy, send, udp
from tests.proxy.harness import OF10, OF12, OF13, OF14, OF15, Controller, encode_flows, message
from tests.support import wait_for
from veriproxy.audit.marks import wire
from veriproxy.audit.marks.cards import PROBE_SOURCE, Kind
from veriproxy.audit.marks.tags import identity_of
from veriproxy.lab.ovs import OpenVSwitch, find_program
from veriproxy.model.match import Match
from veriproxy.model.rule import Rule

AUDIT = "audit: {tables: off, postcards: 'udp,tp_dst=7', probes: 0.001}"
PACKET_IN, FLOW_REMOVED = 10, 11
_numbers = count(1)


@pytest.fixture(scope="module")
def ovs(ovs_installed):
    with OpenVSwitch() as switch:
        yield switch


@pytest.fixture
def pair(ovs):
    """Two new bridges, with hosts at port 1 and a link between their ports 2."""
    a, b = (f"s{next(_numbers)}" for _ in range(2))
    text = build(ovs, [a, b], [(f"{a}:2", f"{b}:2")], [f"{a}:1", f"{b}:1"])
    yield SimpleNamespace(ovs=ovs, a=a, b=b, text=text)
    ovs.vsctl("del-br", a, "--", "del-br", b)


@contextmanager
def marked(pair, version=OF13, audit=AUDIT, before=(), ready=True):
    """`before` are rules that the first switch has when it connects."""
    with (
        Controller(version) as controller,
        running_proxy(pair.ovs.workspace.path, pair.text + audit, controller) as proxy,
    ):
        proxy.cards = []
        proxy.instruments.on_postcard = proxy.cards.append
        proxy.instruments.on_probe = lambda number, card: proxy.cards.append(card) if number == 7 else None
        connect(pair.ovs, [pair.a, pair.b], *proxy.ports)
        proxy.a, proxy.b = controller.accept_all(2)
        if ready:
            proxy.wait_until_ready(pair.a, pair.b)
        if before:
            assert proxy.a.flows(*before) == []
        yield proxy


def printed(frames):
    """As Open vSwitch reads some messages."""
    call = [find_program("ovs-ofctl"), "--no-names", "ofp-parse", "-"]
    done = subprocess.run(call, input=b"".join(frames), capture_output=True, check=True)
    assert b"***" not in done.stdout and not done.stderr
    return done.stdout.decode()


def asked(session, *requests):
    start = len(session.seen)
    assert session.transact(requests) == []
    return printed(session.seen[start:-1])


def statistics(version, kind):
    """A request about all flows (1), their aggregate (2) or the tables (3)."""
    if version == OF10:
        body = struct.pack("!I36xBxH", (1 << 22) - 1, 255, 0xFFFF) * (kind != 3)
        return message(version, 16, 77, struct.pack("!HH", kind, 0) + body)
    body = struct.pack("!B3xii20xHH4x", 255, -1, -1, 1, 4) * (kind != 3)
    return message(version, 18, 77, struct.pack("!HH4x", kind, 0) + body)


def monitor(version):
    if version == OF10:
        return message(
            version, 16, 78, struct.pack("!HHII4xIHHHB5x", 0xFFFF, 0, 0x2320, 2, 1, 0x3F, 0xFFFF, 0, 255)
        )
    if version == OF13:
        body = struct.pack("!HH4xIIIHHiB3xHH4x", 0xFFFF, 0, 0x4F4E4600, 1870, 1, 0x3F, 4, -1, 255, 1, 4)
        return message(version, 18, 78, body)
    return message(version, 18, 78, struct.pack("!HH4xIiiHBBHH4x", 16, 0, 1, -1, -1, 0x5F, 255, 0, 1, 4))


def cards_after(proxy, action, number):
    proxy.cards.clear()
    action()
    wait_for(lambda: len(proxy.cards) >= number, "the cards")
    return [
        (card.switch, card.in_port, card.kind, card.key, card.deed, card.stopped)
        for card in sorted(proxy.cards, key=lambda card: card.in_port)  # each switch has its own connection
    ]


def probe(proxy, switch, frame):
    return lambda: proxy.call(proxy.instruments.inject, switch, 1, frame, 7)


@pytest.mark.parametrize("version", [OF10, OF13, OF15])
def test_switches_report_their_rules_and_the_controller_sees_none_of_it(pair, version):
    ovs, a, b = pair.ovs, pair.a, pair.b
    out, home, punt = (
        "priority=5,ip,nw_dst=10.0.0.2 actions=output:2",
        "actions=output:1",
        "priority=1 actions=CONTROLLER:65535",
    )
    with marked(pair, version, before=[out, punt]) as proxy:
        assert proxy.b.flows(home) == []
        first, second = identity_of(Rule.parse(out)), identity_of(Rule.parse(home))
        assert cards_after(proxy, lambda: ovs.inject(f"{a}:1", udp("10.0.0.2")), 4) == [
            (a, 1, Kind.ARRIVED, 0, 0, False),
            (a, 1, Kind.RULE, *first, False),
            (b, 2, Kind.ARRIVED, 0, 0, False),
            (b, 2, Kind.RULE, *second, False),
        ]
        assert ovs.sent(f"{b}:1") == 1

        # A probe crosses the link and stops short of the host, or at once if it lacks the mark.
        wait_for(lambda: "priority=3," in ovs.ofctl("dump-flows", a, "table=253"))
        assert cards_after(proxy, probe(proxy, a, udp("10.0.0.2", mac=PROBE_SOURCE)), 2) == [
            (a, 1, Kind.RULE, *first, False),
            (b, 2, Kind.RULE, *second, True),
        ]
        assert cards_after(proxy, probe(proxy, a, udp("10.0.0.2")), 1) == [(a, 1, Kind.RULE, *first, True)]
        assert ovs.sent(f"{b}:1") == 1

        # A chosen packet's PacketIn is like any other's.
        for port in (7, 8):
            send(ovs, f"{a}:1", udp("10.0.0.3", port=port))
        chosen, other = proxy.a.expect(PACKET_IN), proxy.a.expect(PACKET_IN)
        assert chosen[:-60] == other[:-60] and chosen[-60:] == udp("10.0.0.3")

        flows = asked(proxy.a, statistics(version, 1))
        assert (flows.count("actions="), out in flows, punt in flows) == (2, True, True)
        assert "flow_count=2" in asked(proxy.a, statistics(version, 2))
        tables = asked(proxy.a, statistics(version, 3))
        assert "active=2," in tables and tables.count("active=") - tables.count("active=0") == 1
        assert [frame for frame in proxy.a.seen + proxy.b.seen if frame[1] == PACKET_IN] == [chosen, other]

        # The catches outlast a change of every rule, which the monitor reports as the controller made it.
        start = len(proxy.a.seen)
        proxy.a.transact([monitor(version)])
        assert proxy.a.flows("modify actions=output:2") == []
        wait_for(lambda: cards_after(proxy, probe(proxy, a, udp("10.0.0.2")), 1)[0][3:5] == first)
        assert proxy.a.flows("delete") == []
        updates = printed(proxy.a.seen[start:])
        assert (updates.count("event="), updates.count("event=MODIFIED")) == (6, 2), updates
        assert "253" not in updates.replace("xid=", "").split("event=", 1)[1] and "reg" not in updates
        kinds = [
            card[2] for card in cards_after(proxy, probe(proxy, a, udp("10.0.0.2")), 1 + (version == OF10))
        ]
        assert sorted(kinds, key=str) == [Kind.PUNTED] * (version == OF10) + [Kind.UNMARKED]
        assert proxy.ask(lambda: proxy.proxy.network.verifier.rule_count) == 1
        assert not proxy.warnings
    assert (ovs.flows(a), [flow.split()[-1] for flow in ovs.flows(b)]) == ([], [home])


@pytest.mark.parametrize("version", [OF10, OF13])
def test_rules_that_were_there_keep_their_counters_and_get_their_own_actions_back(pair, version):
    ovs, a = pair.ovs, pair.a
    rules = [
        "cookie=0x7, idle_timeout=900, priority=5,ip actions=resubmit(,3)",
        "table=3, priority=5,ip actions=output:2",
        "table=3, hard_timeout=900, priority=6,arp actions=drop",
        "table=3, priority=7,tcp actions=conjunction(1,1/2)",
    ]
    with marked(pair, version, audit="audit: {tables: 0.1}", ready=False) as proxy:
        ovs.ofctl("add-flows", a, "-", stdin="\n".join(rules))
        wait_for(lambda: proxy.ask(lambda: proxy.proxy.network.verifier.rule_count) == 4)
        ovs.inject(f"{a}:1", udp("10.0.0.2"))
        before, model = sorted(ovs.flows(a)), proxy.ask(lambda: proxy.proxy.network.verifier.rules(a))
        proxy.configure(probes=0.001)
        proxy.wait_until_ready(a)
        dump = ovs.ofctl("dump-flows", a, "ip").splitlines()[1:]
        assert ["n_packets=1," in line for line in dump if "resubmit(,253)" in line] == [True, True]
        assert proxy.call(proxy.instruments.sight).unmarked[a] == {identity_of(Rule.parse(rules[2]))[0]}
        cards = cards_after(proxy, probe(proxy, a, udp("10.0.0.2")), 2)
        assert [card[3:5] for card in cards] == [identity_of(Rule.parse(rule)) for rule in rules[:2]]
        ovs.ofctl("--strict", "mod-flows", a, rules[1])  # by hand
        records = proxy.ask(lambda: proxy.proxy.audit.expectations.at(a, 1, Match.parse("udp").value).rules)
        proxy.call(proxy.instruments.remark, a, records)
        wait_for(lambda: ovs.ofctl("dump-flows", a, "ip").count("resubmit(,253)") == 2)
        readings = proxy.proxy.network.switches[a].follower.last_number
        wait_for(lambda: proxy.proxy.network.switches[a].follower.last_number > readings)
        assert proxy.ask(lambda: proxy.proxy.network.verifier.rules(a)) == model
        proxy.configure(probes=None)
        wait_for(lambda: sorted(ovs.flows(a)) == before)


def test_what_a_killed_proxy_has_left_is_removed_at_the_next_start_with_the_audit_off(pair):
    ovs, a = pair.ovs, pair.a
    rule = "hard_timeout=900, priority=5,ip actions=output:2"
    with marked(pair, before=[rule]) as proxy:
        left = ovs.flows(a)
    with marked(pair, audit="audit: off", ready=False) as proxy:
        ovs.ofctl("add-flows", a, "-", stdin="\n".join(left))
        ovs.appctl("bridge/reconnect", a)
        wait_for(lambda: ovs.flows(a) == [rule])
        assert proxy.ask(lambda: proxy.proxy.network.verifier.rules(a)) == [Rule.parse(rule)]
        wait_for(lambda: not proxy.instruments.busy)
    assert len(left) > 2


def test_errors_quote_what_the_controller_sent_and_bundles_are_tagged(pair):
    with marked(pair, OF14) as proxy:
        (bad,) = encode_flows(OF14, "ip,actions=group:9")
        (bare,) = encode_flows(OF14, "arp,actions=write_actions(group:9)")
        empty = wire.framed(bare + struct.pack("!HH4x", 4, 8))
        assert [error.data for error in proxy.a.transact([bad, bare, empty])] == [bad, bare, empty]

        def bundle(step):
            return message(OF14, 33, 5, struct.pack("!IHH", 1, step, 1))

        inner = encode_flows(OF14, "delete", "priority=5,ip,actions=output:2")
        added = [
            message(OF14, 34, int.from_bytes(one[4:8]), struct.pack("!I2xH", 1, 1) + one) for one in inner
        ]
        assert proxy.a.transact([bundle(0), *added, bundle(2), bundle(4)]) == []
        flows = pair.ovs.flows(pair.a)
        assert sum("resubmit(,253)" in flow for flow in flows) == 3  # the rule, and the two catches


def test_a_packet_in_from_an_action_set_reaches_the_controller_in_each_format(pair):
    rule = "actions=load:5->NXM_NX_REG0[],write_actions(CONTROLLER:65535)"
    with marked(pair, before=[rule]) as proxy:
        for packet_in_format in range(3):
            proxy.a.transact([wire.extension(OF13, 16, 1, packet_in_format.to_bytes(4))])
            cards = cards_after(proxy, lambda: pair.ovs.inject(f"{pair.a}:1", udp("10.0.0.2")), 2)
            assert [card[2] for card in cards] == [Kind.ARRIVED, Kind.RULE]
            text = printed([proxy.a.expect(4 if packet_in_format else PACKET_IN)])
            assert ("reg0=0x5,in_port=1" in text, "reg13" in text, "cookie=0x7665" in text) == (
                True,
                False,
                False,
            )


def test_the_datapath_does_what_it_did_and_filters_and_flow_removed_find_the_same_rules(pair):
    ovs, a = pair.ovs, pair.a
    actions = [
        "load:7->NXM_NX_REG15[],resubmit(,2),dec_ttl,output:2",
        "write_actions(mod_nw_dst:10.9.0.1,output:2),write_metadata:1,goto_table:1",
        "clone(mod_vlan_vid:5,output:2),group:1",
        "push:NXM_OF_IP_SRC[],resubmit(,3),output:2",
        "mod_nw_dst:10.0.0.0,resubmit(,0)",
        "write_actions(output:2),goto_table:4",
        "drop",
    ]
    rules = [f"send_flow_rem,ip,nw_dst=10.0.0.{number},actions={one}" for number, one in enumerate(actions)]
    rules += ["table=1,metadata=1,actions=in_port", "table=2,reg15=7,actions=in_port"]
    rules += ["table=3,ip,actions=pop:NXM_OF_IP_DST[],in_port,exit"]

    def traced():
        flows = [
            f"in_port=1,udp,nw_ttl=9,nw_dst=10.0.0.{n},udp_dst={port}" for n in range(8) for port in (7, 8)
        ]
        lines = [
            ovs.appctl("ofproto/trace", a, flow).split("Datapath actions: ")[1].strip() for flow in flows
        ]
        return [re.sub(r"userspace\(.*?\)\),?", "", line).strip(",") or "drop" for line in lines], lines

    with marked(pair, audit="audit: off", ready=False) as proxy:
        assert proxy.a.groups("group_id=1,type=all,bucket=in_port,bucket=mod_nw_src:1.1.1.1,output:2") == []
        assert proxy.a.flows(*rules) == []
        before, _ = traced()
        proxy.configure(postcards=Match.parse("udp,tp_dst=7"), probes=0.001)
        proxy.wait_until_ready(a)
        after, whole = traced()
        assert (after, ["userspace" in line for line in whole]) == (before, [True, False] * 8)
        assert (
            proxy.a.flows("delete out_port=CONTROLLER", "delete out_port=TABLE", "delete out_group=1") == []
        )
        assert asked(proxy.a, statistics(OF13, 1)).count("actions=") == len(rules) - 1
        assert proxy.a.flows("delete") == []
        wait_for(lambda: proxy.a.transact() or sum(frame[1] == FLOW_REMOVED for frame in proxy.a.seen) == 7)


def test_a_probe_in_a_loop_dies_and_a_foreign_rule_shows(pair):
    with marked(pair) as proxy:
        pair.ovs.ofctl("add-flow", pair.a, "actions=load:0->NXM_OF_IN_PORT[],output:2")
        pair.ovs.ofctl("add-flow", pair.b, "actions=in_port")
        kinds = [
            card[2]
            for card in cards_after(proxy, probe(proxy, pair.a, udp("10.0.0.2", mac=PROBE_SOURCE)), 18)
        ]
        assert (kinds.count(Kind.UNMARKED), kinds.count(Kind.SPENT)) == (17, 1)


@pytest.mark.parametrize(
    ("rule", "cause"),
    [("table=253 actions=drop", "is in table 253"), ("ip actions=load:0x1->NXM_NX_REG13[]", "uses reg13")],
)
def test_a_clash_is_reported_and_the_marks_are_gone_before_its_rule_arrives(pair, rule, cause):
    with marked(pair, before=["hard_timeout=900,arp,actions=output:2"]) as proxy:
        assert proxy.a.flows(rule) == []
        assert sorted(map(str, map(Rule.parse, pair.ovs.flows(pair.a)))) == sorted(
            str(Rule.parse(one)) for one in (rule, "hard_timeout=900,arp,actions=output:2")
        )
        assert [cause in text and pair.a in text for text in proxy.warnings] == [True]
        assert proxy.call(proxy.instruments.ready, pair.b)


def test_a_switch_with_openflow_1_2_is_left_alone_and_named(pair):
    with marked(pair, OF12, before=["ip,actions=output:2"], ready=False) as proxy:
        wait_for(lambda: len(proxy.warnings) == 2)
        assert "it has a connection with OpenFlow 1.2" in proxy.warnings[0]
        assert pair.ovs.flows(pair.a) == ["ip actions=output:2"]


def test_with_two_controllers_each_card_counts_once_and_no_change_is_undone(pair):
    ovs, a = pair.ovs, pair.a
    rules = [f"ip,nw_dst=10.1.{number >> 8}.{number & 255},actions=output:" for number in range(1200)]
    with (
        Controller(OF13) as one,
        Controller(OF10) as other,
        running_proxy(ovs.workspace.path, pair.text + "audit: off", one, other) as proxy,
    ):
        connect(ovs, [a], *proxy.ports)
        first, second = one.accept(), other.accept()
        changes = encode_flows(OF10, *(f"modify_strict {rule}1" for rule in rules[::10]))
        assert first.flows(*(f"{rule}2" for rule in rules)) == []
        proxy.cards = []
        proxy.configure(postcards=Rule.parse("udp,actions=drop").match)
        proxy.instruments.on_postcard = proxy.cards.append
        for change in changes:
            assert second.transact([change]) == []
        wait_for(lambda: sum("resubmit(,253)" in flow for flow in ovs.flows(a)) == len(rules) + 1)
        assert sum(flow.endswith("output:1") for flow in ovs.flows(a)) == len(changes)
        for serial in range(2):
            assert len(cards_after(proxy, lambda: ovs.inject(f"{a}:1", udp("10.1.0.1")), 2)) == 2, serial
