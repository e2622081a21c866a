"""The verdicts on sFlow samples, with no sockets."""

import random
from collections import Counter

import pytest

from tests.audit.datagrams import DROPPED, counters, datagram, flow
from tests.audit.network import udp
from tests.openflow.transcript import Transcript, World
from veriproxy import Policy
from veriproxy.audit.auditor import Auditor
from veriproxy.audit.marks.cards import PROBE_SOURCE
from veriproxy.audit.sflow import agents, checker, findings
from veriproxy.model.change import LinkChange, PortChange, parse_change
from veriproxy.model.topology import Link, LinkKind, Port, PortFlag
from veriproxy.openflow.observer import Origin
from veriproxy.report.faults import format_fault

PACKET, ROUTE = udp("10.0.0.1"), "ip,nw_dst=10.0.0.0/8,actions="
TWO, SOME = (2, 2), (2, 0)


class Sampled:
    """s1 and s2. The ifIndex of s1's port n, from 1 to 5, is 100 + n. Its port 6 has none."""

    def __init__(self):
        self.world, self.told = World(Policy("loop")), []
        self.network = self.world.network
        self.audit = Auditor(self.network, self)
        self.checker = self.audit.sflow.checker
        self.network.observers.append(self.checker)
        self.switches = [Transcript(self.world, 1 << 30).connect(datapath_id=number) for number in (1, 2)]
        self.audit.past.configure(True)
        ports = [Port(name, number) for name in ("s1", "s2") for number in range(1, 7)]
        self.network.force(*(PortChange(port, PortFlag.PRESENT) for port in ports))
        self.hear(datagram(*(counters(100 + n, 1, n) for n in range(1, 6))))

    def fault(self, fault, *, resolved=False):
        self.told.append("resolved" if resolved else fault)

    def change(self, *lines, switch="s1", wait=5):
        self.network.force(*(parse_change(f"{switch} {line}") for line in lines))
        self.wait(wait)

    def route(self, actions, wait=5):
        self.change(f"add {ROUTE}{actions}", wait=wait)

    def wait(self, seconds):
        for _ in range(seconds):
            self.audit.past.tick()
            self.world.wait(1)
            list(self.checker.review())

    def hear(self, data):
        """What becomes of its samples."""
        before = Counter(self.audit.faults.evidence)
        list(self.checker.receive(data, self.world.now))
        self.wait(1)
        return [outcome for _, outcome in (self.audit.faults.evidence - before).elements()]

    def sample(self, output, frame=PACKET, **options):
        """Of a packet from port 4: the new fault's kind, or else the outcome."""
        self.told.clear()
        (outcome,) = self.hear(datagram(flow(104, output, frame, **options)))
        return getattr(self.told[0], "kind", "resolved") if self.told else outcome


@pytest.fixture
def net():
    return Sampled()


@pytest.mark.parametrize(
    ("actions", "output", "verdict"),
    [
        ("1", 101, "sound"),
        ("1", 102, "suboptimal_routing"),
        ("1", (2, 1), "suboptimal_routing"),
        ("1", DROPPED, "unexpected_total_drop"),
        ("1", TWO, "partial_unexpected_forwarding"),
        ("1", SOME, "partial_unexpected_forwarding"),
        ("1", 0, "undecided"),
        ("1", 0x3FFFFFFF, "undecided"),
        ("1", (1, 262), "undecided"),
        ("drop", DROPPED, "sound"),
        ("drop", 101, "total_unexpected_forwarding"),
        ("controller", DROPPED, "sound"),
        ("controller,1", 101, "sound"),
        ("4", DROPPED, "sound"),
        ("in_port", 104, "sound"),
        ("1,2", TWO, "sound"),
        ("1,2", SOME, "undecided"),
        ("1,2", 101, "unexpected_partial_drop"),
        ("1,2", 103, "suboptimal_routing"),
        ("1,2,3", TWO, "unexpected_partial_drop"),
        ("6", DROPPED, "undecided"),  # it may be a patch port
        ("1,6", (2, 5), "undecided"),
        ("1,6", DROPPED, "unexpected_total_drop"),
        ("normal", 103, "undecided"),
        ("group:1", 102, "sound"),
        ("group:1", DROPPED, "undecided"),  # Open vSwitch samples before it has chosen a bucket
        ("group:1", 103, "suboptimal_routing"),
        ("ct(table=1)", DROPPED, "undecided"),
    ],
)
@pytest.mark.parametrize("expanded", [False, True], ids=["compact", "expanded"])
def test_an_output_is_judged_by_what_the_model_allows(net, actions, output, verdict, expanded):
    net.change("group add group_id=1,type=select,bucket=output:1,bucket=output:2", "add table=1,actions=1")
    net.route(actions)
    assert net.sample(output, expanded=expanded) == verdict


def test_a_fault_has_the_expected_path_and_the_observed_hop(net):
    net.change(f"add {ROUTE}1", switch="s2")
    net.route("3")
    net.sample(101)
    assert format_fault(net.told[0]).splitlines() == [
        "FAULT  suboptimal_routing  at s1  (from sflow)",
        "  why      s1 sent a packet from port 4 to port 1, but the model sends it to port 3",
        "  example  udp,dl_src=02:00:00:00:00:01,dl_dst=02:00:00:00:00:02,nw_src=10.9.9.9,nw_dst=10.0.0.1,"
        "nw_ttl=64,udp_src=1000,udp_dst=7",
        "  expected",
        "    1. s1  in 4  out 3   ip,nw_dst=10.0.0.0/8",
        "    2. s2  in 3  out 1   ip,nw_dst=10.0.0.0/8",
        "  observed",
        "    1. s1  in 4  out 1",
    ]


def test_bits_that_a_sample_does_not_show_may_be_anything(net):
    net.change("add priority=40000,udp,tp_dst=7,actions=2", "add priority=50000,pkt_mark=1,actions=5")
    net.route("1")
    assert [net.sample(port, cut=34) for port in (101, 102, 105)] == ["sound"] * 3
    assert (net.sample(103, cut=34), net.sample(101)) == ("suboptimal_routing",) * 2
    assert net.sample(DROPPED, cut=10) == "sound"


def test_a_packet_with_an_impossible_length_is_no_evidence(net):
    net.route("1")
    assert net.sample(DROPPED, PACKET[:16] + b"\x05\x00" + PACKET[18:]) == "undecided"


def test_a_sample_that_races_with_changes_may_follow_any_state_but_no_other(net):
    net.route("1")
    net.route("2", wait=0)
    net.route("3", wait=0)
    outcomes = net.hear(datagram(*(flow(104, port, PACKET) for port in (101, 102, 103, 105))))
    assert sorted(outcomes) == ["faulty", "sound", "sound", "sound"]
    net.wait(int(checker.LATE))
    assert net.sample(101) == "suboptimal_routing"


def test_the_model_may_hear_of_a_change_just_after_the_sample(net):
    net.route("1")
    list(net.checker.receive(datagram(flow(104, 102, PACKET)), net.world.now))
    net.route("2")
    assert (net.told, net.audit.faults.evidence) == ([], {("sflow", "sound"): 1})


def test_an_uncertain_switch_has_no_faults(net):
    net.route("1")
    net.network.switches["s1"].mistrust("a test says so")
    assert net.sample(102) == "undecided"


def test_loss_from_congestion_is_no_fault_until_it_repeats(net):
    net.route("1")
    for _ in range(2):
        assert {net.sample((1, 259)) for _ in range(checker.REPEATS - 1)} == {"undecided"}
        assert net.sample(101) == "sound"
    assert [net.sample((1, 259)) for _ in range(checker.REPEATS)][-1] == "unexpected_total_drop"


def test_a_patch_port_is_followed_and_both_bridges_are_suspects(net):
    net.network.force(LinkChange(Link(Port("s1", 6), Port("s2", 6), LinkKind.PATCH)))
    net.hear(datagram(counters(201, 2, 1), counters(205, 2, 5), sub_agent=1))
    net.change(f"add {ROUTE}1,5", switch="s2")
    net.route("6")
    assert (net.sample(TWO), net.sample((2, 1))) == ("sound", "unexpected_partial_drop")
    assert net.told[0].switches == ("s1", "s2")


def test_the_ifindex_of_a_tunnel_names_no_port(net):
    net.route("1")
    assert (net.sample(102, extra=[1023]), net.sample(102, extra=[1024])) == ("sound", "unplaced")


def test_neither_a_probe_nor_a_packet_that_was_sent_through_openflow_is_evidence(net):
    net.route("1")
    net.checker.sent.add("s1", PACKET)
    assert (net.sample(102), net.sample(DROPPED, udp("10.0.0.1", mac=PROBE_SOURCE))) == ("undecided",) * 2
    assert net.sample(102, udp("10.0.0.2")) == "suboptimal_routing"
    net.wait(20)
    assert net.sample(102) == "faulty"


def test_a_fault_ends_when_its_flow_goes_right_and_not_while_it_recurs_beside_sound_ones(net):
    net.route("1")
    assert net.sample(102) == "suboptimal_routing"
    for _ in range(findings.RIGHT_SAMPLES):
        assert (net.sample(101, udp("10.0.0.2")), net.sample(102)) == ("sound", "faulty")
    assert net.sample(101) == "resolved"


def test_a_sample_from_before_the_repair_does_not_raise_the_fault_again(net):
    net.route("1")
    assert net.sample(102) == "suboptimal_routing"
    net.told.clear()
    for output, delay in ((102, 0.1), (101, 0.2)):
        list(net.checker.receive(datagram(flow(104, output, PACKET)), net.world.now + delay))
    net.wait(3)
    assert net.told == ["resolved"]
    assert net.sample(102) == "suboptimal_routing"


def test_a_fault_whose_flow_has_ended_is_resolved_by_the_others_of_its_rule(net):
    net.route("1")
    net.sample(102)
    net.wait(int(findings.QUIET))
    others = [net.sample(101, udp("10.0.0.2")) for _ in range(findings.RIGHT_SAMPLES)]
    assert others.index("resolved") == len(others) - 1


def test_a_fault_ends_when_the_model_expects_something_else(net):
    net.route("1")
    net.sample(102)
    net.change("add ip,nw_dst=11.0.0.0/8,actions=2")
    assert len(net.told) == 1
    net.route("2")
    assert net.told[1:] == ["resolved"]


@pytest.mark.parametrize(("agent", "expanded"), [("192.0.2.7", False), ("2001:db8::7", True)])
def test_samples_are_placed_once_their_agent_has_named_its_ports(net, agent, expanded):
    net.route("1")
    sample = datagram(flow(14, 11, PACKET), agent=agent)
    assert net.hear(sample) + net.hear(datagram(counters(14, 99, 4), agent=agent)) == ["foreign"]
    assert f"samples from {agent} can't be placed yet" in net.world.notes[-1]
    net.world.wait(agents.PATIENCE)
    assert (net.hear(sample), net.world.warnings[-1][0]) == (["foreign"], "sflow")
    net.hear(datagram(*(counters(10 + n, 1, n, expanded=expanded) for n in (1, 4)), agent=agent))
    assert net.hear(sample) == ["sound"]
    assert net.hear(datagram(flow(14, 11, PACKET), agent=agent, uptime=5)) == ["unplaced"]  # a restart


def test_a_named_agent_goes_by_port_numbers_or_else_by_port_names(net):
    net.checker.agents.configure({"192.0.2.7": "s1"})
    net.route("1")
    samples = datagram(flow(4, 1, PACKET), flow(4, 2, PACKET), flow(77, 1, PACKET), agent="192.0.2.7")
    net.change("add priority=60000,in_port=77,actions=2")
    assert sorted(net.hear(samples)) == ["faulty", "sound", "unplaced"]
    net.network.switches["s1"].port_names = {1: "eth1", 4: "eth4"}
    named = counters(51, name="eth1"), counters(54, name="eth4"), flow(54, 51, PACKET), flow(4, 1, PACKET)
    assert net.hear(datagram(*named, agent="192.0.2.7")) == ["sound", "unplaced"]


def test_a_port_that_is_removed_loses_its_ifindex(net):
    net.route("1")
    for flags in (PortFlag(0), PortFlag.PRESENT):
        packed = net.world.verifier._network.pack([PortChange(Port("s1", 4), flags)])
        net.network.desk.perform(net.network.take_in(Origin.REPORT, "s1", packed))
    assert net.sample(102) == "unplaced"


def test_a_damaged_datagram_is_counted_and_none_raises(net):
    net.route("1")
    good = datagram(counters(101, 1, 1), flow(104, 101, PACKET), flow(104, 101, PACKET, expanded=True))
    assert {each for end in range(len(good)) for each in net.hear(good[:end])} == {"malformed"}
    assert net.hear(b"\0\0\0\4" + good[4:]) == ["malformed"]
    chance = random.Random(1)
    for _ in range(2000):
        damaged = bytearray(good)
        for _ in range(3):
            damaged[chance.randrange(len(good))] = chance.choice([0, 1, 0xFF, chance.randrange(256)])
        net.hear(bytes(damaged))
    assert {"foreign", "unplaced", "sound"} <= {outcome for _, outcome in net.audit.faults.evidence}
