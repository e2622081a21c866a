"""Probes alone, on real Open vSwitch whose tables are never read, with faults put in by ovs-ofctl."""

from random import Random

import pytest

from tests.audit.network import build, connect, running_proxy, send, udp
from tests.proxy.harness import OF10, Controller, encode_flows
from tests.support import wait_for
from veriproxy import PacketSet
from veriproxy.lab.ovs import OpenVSwitch
from veriproxy.model.ethernet import read_header

SWITCHES = ("s1", "s2", "s3")
LINKS = (("s1:2", "s2:3"), ("s2:2", "s3:3"), ("s3:2", "s1:3"))
RATE = 300
DROP = "priority=0,actions=drop"
RULES = {
    "s1": (
        "priority=16,ip,nw_dst=10.2.0.0/16,actions=output:2",
        "priority=24,ip,nw_dst=10.2.128.0/24,actions=drop",
        "priority=16,ip,nw_dst=10.3.0.0/16,actions=group:1",
        "priority=16,ip,nw_dst=10.4.0.0/16,actions=group:2",
        DROP,
    ),
    "s2": (
        "priority=16,ip,nw_dst=10.2.0.0/16,actions=output:1",
        "priority=16,ip,nw_dst=10.3.0.0/16,actions=dec_ttl,write_metadata:5,goto_table:1",
        "priority=16,ip,nw_dst=10.4.0.0/16,actions=output:1",
        "table=1,priority=1,metadata=5,actions=output:2",
        DROP,
    ),
    "s3": ("priority=16,ip,nw_dst=10.3.0.0/16,actions=output:1",),  # and no rule for the rest
}
GROUPS = ("group_id=1,type=select,bucket=output:2,bucket=output:3", "group_id=2,type=all,bucket=output:2")


class Ring:
    def __init__(self, ovs, running, sessions):
        self.ovs, self.running = ovs, running
        self.sessions = dict(zip(SWITCHES, sessions, strict=True))

    @property
    def coverage(self):
        return self.running.proxy.audit.coverage

    def located(self, count=1):
        """The faults, once so many have been narrowed."""
        wait_for(lambda: sum(fault.packets is not None for fault in self.running.faults) >= count, "a fault")
        return self.running.faults

    def probe_on(self, count):
        sent = self.coverage.probes_sent
        wait_for(lambda: self.coverage.probes_sent > sent + count, "more probes")

    def wait_until_resolved(self):
        wait_for(lambda: not self.running.faults, "the faults to end")


@pytest.fixture(scope="module")
def shared(ovs_installed):
    with OpenVSwitch() as ovs, Controller() as controller:
        config = build(ovs, SWITCHES, LINKS, [f"{name}:1" for name in SWITCHES])
        with running_proxy(
            ovs.workspace.path, f"{config}audit: {{tables: off, probes: {RATE}}}", controller
        ) as running:
            connect(ovs, SWITCHES, *running.ports)
            ring = Ring(ovs, running, controller.accept_all(len(SWITCHES)))
            running.wait_until_ready(*SWITCHES)
            assert ring.sessions["s1"].groups(*GROUPS) == []
            for name, session in ring.sessions.items():
                assert session.flows(*RULES[name]) == []
            yield ring


@pytest.fixture
def ring(shared):
    shared.wait_until_resolved()
    shared.running.raised.clear()
    return shared


def test_a_healthy_network_is_covered_with_no_fault_and_no_probe_reaches_a_host_or_the_controller(ring):
    count = sum(map(len, RULES.values()))
    wait_for(lambda: ring.coverage.by_probes == count, "every rule to be covered")
    ring.probe_on(200)
    assert (ring.running.raised, ring.coverage.rules, ring.coverage.unreachable) == ([], count, 0)
    assert ring.coverage.paths > len(RULES["s1"])
    assert [ring.ovs.sent(f"{name}:1") for name in SWITCHES] == [0, 0, 0]
    for session in ring.sessions.values():
        session.transact()
        assert not [frame for frame in session.seen if frame[1] == 10]


def test_churn_and_lost_cards_are_no_fault(ring):
    chance, instruments = Random(1), ring.running.instruments
    deliver, lost = instruments.on_probe, ring.coverage.probes_lost
    flows = [
        f"{verb} priority=20,ip,nw_dst=10.2.{part}.0/17"
        for part in (0, 128)
        for verb in ("add", "delete_strict")
    ]
    flows = [flow + ",actions=output:3" * flow.startswith("add") for flow in flows]
    changes = encode_flows(ring.sessions["s1"].version, *flows)
    instruments.on_probe = lambda number, card: chance.random() < 0.2 or deliver(number, card)
    try:
        while ring.coverage.probes_lost < lost + 100:
            for change in changes:
                assert ring.sessions["s1"].transact([change]) == []
            ring.probe_on(0)
    finally:
        instruments.on_probe = deliver
    ring.probe_on(RATE)
    assert ring.running.raised == []


def test_hidden_rules_of_both_types_are_located_and_narrowed_and_end_with_their_repair(ring):
    hidden = {
        # A sixteenth of one rule, to the right port and to a wrong one
        "ip,nw_dst=10.2.16.0/20": ("s1", "output:2", "wrong_rule"),
        "ip,nw_dst=10.2.208.0/20": ("s1", "output:3", "suboptimal_routing"),
        "udp,nw_dst=10.3.0.0/16,tp_dst=0x4000/0xc000": ("s2", "drop", "unexpected_total_drop"),
        # Where no rule should forward, over a rule that drops and over none
        "ip,nw_dst=64.0.0.0/5": ("s2", "output:3", "total_unexpected_forwarding"),
        "ip,nw_dst=10.64.0.0/10": ("s3", "output:2", "total_unexpected_forwarding"),
    }
    for match, (switch, actions, _) in hidden.items():
        ring.ovs.ofctl("add-flow", switch, f"priority=100,{match},actions={actions}")
    ring.located(len(hidden))
    ring.probe_on(200)
    faults = {fault.packets: fault for fault in ring.running.faults}
    assert {packets: fault.switches for packets, fault in faults.items()} == {
        PacketSet(match): (switch,) for match, (switch, _, _) in hidden.items()
    }
    assert [faults[PacketSet(match)].kind for match in hidden] == [kind for _, _, kind in hidden.values()]
    detour = faults[PacketSet("ip,nw_dst=10.2.208.0/20")]
    assert [(hop.switch, hop.out_port) for hop in detour.expected] == [("s1", 2), ("s2", 1)]
    assert (detour.observed[0].switch, detour.observed[0].out_port) == ("s1", 3)
    # One bit away from the first, and still a fault of its own
    hidden["ip,nw_dst=10.2.48.0/20"] = ("s1", "output:2", "wrong_rule")
    ring.ovs.ofctl("add-flow", "s1", "priority=100,ip,nw_dst=10.2.48.0/20,actions=output:2")
    assert ring.located(len(hidden))[-1].packets == PacketSet("ip,nw_dst=10.2.48.0/20")
    assert len({fault.id for fault in ring.running.raised}) == len(hidden)
    for match, (switch, _, _) in hidden.items():
        ring.ovs.ofctl("--strict", "del-flows", switch, f"priority=100,{match}")
    ring.wait_until_resolved()


def test_the_kind_of_a_fault_does_not_depend_on_the_port_that_first_showed_it(ring):
    match = "priority=100,ip,nw_dst=10.2.7.7"  # too small to be met by chance
    ring.ovs.ofctl("add-flow", "s1", f"{match},actions=output:2,output:3")
    header, _ = read_header(udp("10.2.7.7"))
    ring.running.ask(lambda: ring.running.proxy.audit.postcards.on_deviation("s1", 3, header))
    assert [fault.kind for fault in ring.located()] == ["partial_unexpected_forwarding"]
    ring.ovs.ofctl("--strict", "del-flows", "s1", match)
    ring.wait_until_resolved()


def test_a_missing_rule_affects_what_no_rule_above_it_takes_and_a_hidden_one_may_span_many(ring):
    ring.ovs.ofctl("--strict", "del-flows", "s1", RULES["s1"][0].partition(",actions")[0])
    ring.ovs.ofctl("add-flow", "s2", "priority=100,in_port=1,ip,nw_dst=10.0.0.0/13,actions=drop")
    faults = {fault.switches: fault for fault in ring.located(2)}
    assert faults["s1",].packets == PacketSet("ip,nw_dst=10.2.0.0/16") - PacketSet("ip,nw_dst=10.2.128.0/24")
    assert faults["s2",].packets == PacketSet("ip,nw_dst=10.0.0.0/13")
    assert faults["s2",].message.endswith("only from port 1")
    ring.ovs.ofctl("add-flow", "s1", RULES["s1"][0])  # by hand, so it has no tag
    ring.ovs.ofctl("--strict", "del-flows", "s2", "priority=100,in_port=1,ip,nw_dst=10.0.0.0/13")
    ring.wait_until_resolved()
    assert len({fault.id for fault in ring.running.raised}) == 2


def test_a_group_that_sends_elsewhere_is_caught_though_the_right_rule_matches(ring):
    ring.ovs.ofctl("mod-group", "s1", "group_id=2,type=all,bucket=output:2,bucket=output:3")
    (fault,) = ring.located()
    assert (fault.kind, fault.switches) == ("partial_unexpected_forwarding", ("s1",))
    assert fault.packets == PacketSet("ip,nw_dst=10.4.0.0/16")
    ring.ovs.ofctl("mod-group", "s1", GROUPS[1])
    ring.wait_until_resolved()


def test_loss_that_repeats_names_both_ends_of_the_link(ring):
    instruments = ring.running.instruments
    deliver = instruments.on_probe

    def cut(number, card):
        """What s2 sends to s3 never arrives."""
        crossed = card.data[10:12] != b"\0\0"
        return (card.switch, card.in_port, crossed) == ("s3", 3, True) or deliver(number, card)

    instruments.on_probe = cut
    try:
        wait_for(lambda: ring.running.faults, "a fault")
        (fault,) = ring.running.faults
        assert (fault.kind, fault.switches) == ("unexpected_total_drop", ("s2", "s3"))
    finally:
        instruments.on_probe = deliver
    ring.wait_until_resolved()


def test_in_openflow_1_0_traffic_counts_as_coverage_and_turning_probes_off_ends_their_faults(ovs):
    config = (
        build(ovs, ["s1"], hosts=["s1:1", "s1:2"]) + f"audit: {{tables: off, postcards: udp, probes: {RATE}}}"
    )
    with Controller(OF10) as controller, running_proxy(ovs.workspace.path, config, controller) as running:
        connect(ovs, ["s1"], *running.ports)
        audit, s1 = running.proxy.audit, controller.accept()
        assert s1.flows(*(f"ip,nw_dst=10.{n}.0.0/16,actions=output:2" for n in range(4))) == []
        running.wait_until_ready("s1")
        wait_for(lambda: send(ovs, "s1:1", udp("10.0.0.1")) or audit.coverage.by_traffic == 1, "traffic")
        ovs.ofctl("add-flow", "s1", "priority=40000,ip,nw_dst=10.3.32.0/20,actions=output:2")
        wait_for(
            lambda: [fault.packets for fault in running.faults] == [PacketSet("ip,nw_dst=10.3.32.0/20")], "it"
        )
        running.configure(probes=None)
        wait_for(lambda: not running.faults, "its end")
        running.configure(postcards=None)
        assert audit.coverage is None
