"""Which probes are planned, with no switch: the model says what each would match."""

from itertools import islice
from random import Random

import dpkt
import pytest

from veriproxy import Link, Match, Port, Topology, Verifier
from veriproxy.audit import coverage
from veriproxy.audit.probes import headers
from veriproxy.audit.probes.catalogue import Catalogue
from veriproxy.audit.probes.planner import Planner
from veriproxy.model import records
from veriproxy.model.change import Command, FlowMod
from veriproxy.model.fields import FIELDS
from veriproxy.model.rule import Rule
from veriproxy.model.topology import Host

TARGET = FIELDS["nw_dst"]


class World:
    """A line of switches. Port 1 has a host, port 2 leads right and port 3 left."""

    def __init__(self, size=1):
        self.names = [f"s{number}" for number in range(1, size + 1)]
        cables = [
            (Port(one, 2), Port(other, 3)) for one, other in zip(self.names, self.names[1:], strict=False)
        ]
        links = tuple(Link(*ends) for cable in cables for ends in (cable, cable[::-1]))
        ports = [*(Port(name, 1) for name in self.names), Port(self.names[-1], 2)]
        hosts = tuple(Host(f"h{number}", port) for number, port in enumerate(ports))
        self.verifier = Verifier(Topology(dict.fromkeys(self.names), links, hosts), [])
        self.model, self.now = self.verifier._network, 0.0
        self.catalogue = Catalogue(self.model, lambda: self.now)
        self.ledger = coverage.Ledger(self.catalogue, lambda: self.now)
        self.planner = Planner(self.model, self.catalogue, self.ledger, lambda: self.now, Random(1))
        self.catch_up()

    def change(self, switch, *flows, command=Command.ADD):
        changes = [FlowMod(switch, command, Rule.parse(flow)) for flow in flows]
        self.verifier.apply(*changes)
        self.catalogue.passed(switch, self.model.pack(changes), len(changes), None)

    def catch_up(self):
        while self.catalogue.catch_up(self.names, lambda: True):
            pass

    def probe(self, count):
        """As if each had come back as it should. Returns them."""
        self.catch_up()
        probes = self.planner.plan(count, self.names, lambda: True)
        self.planner.aimer.end()
        for probe in probes:
            self.ledger.cover(self.matched(probe), probe=True)
        return probes

    def matched(self, probe):
        """By the verifier's own trace."""
        outcomes = self.verifier.trace(
            Port(probe.start.switch, probe.start.in_port), Match.packet(probe.packet.header)
        )
        changes = (FlowMod(hop.switch, Command.ADD, rule) for hop in outcomes[0].hops for rule in hop.rules)
        return list(records.split(self.model.pack(changes)))

    def summary(self):
        return self.ledger.summary(self.model.engine.rule_count)


def hits(probes, match):
    match = Match.parse(match)
    return [probe for probe in probes if probe.packet.header & match.mask == match.value]


@pytest.mark.parametrize(
    "text",
    [
        *(
            "",
            "tcp,tp_dst=80,tcp_flags=+syn",
            "udp,nw_src=10.0.0.0/8,ip_dscp=5",
            "sctp,tp_src=9",
            "icmp,icmp_type=8",
        ),
        *(
            "arp,arp_op=1,arp_tpa=10.0.0.1",
            "udp6,ipv6_dst=2001:db8::/32",
            "dl_vlan=7,ip",
            "mpls,mpls_label=5",
        ),
        *("icmp6,icmp_type=135,icmp_code=0,nd_target=fe80::1", "ip,nw_frag=later", "tcp,nw_frag=first"),
        *("dl_type=0x88cc", "dl_src=02:00:00:00:00:01", "ip,nw_proto=47,nw_ttl=1"),
    ],
)
def test_a_random_packet_of_a_match_is_in_it_when_its_frame_is_read_back(text):
    match, chance = Match.parse(text), Random(1)
    for _ in range(20):
        packet = headers.packet_of(headers.random_header(match, chance), 1)
        assert packet.header & match.mask == match.value


@pytest.mark.parametrize("text", ["tcp", "udp", "icmp", "tcp6", "udp6", "icmp6"])
def test_a_probe_has_a_right_ip_checksum_and_a_wrong_transport_checksum(text):
    header = headers.random_header(Match.parse(f"{text},vlan_tci=0"), Random(1))
    ip = dpkt.ethernet.Ethernet(headers.packet_of(header, 1).frame).data
    sent = getattr(ip, "sum", 0), ip.data.sum
    ip.sum = ip.data.sum = 0
    right = type(ip)(bytes(ip))
    assert getattr(right, "sum", 0) == sent[0]
    assert sent[1] not in (0, right.data.sum)


def test_any_sixteen_turns_in_a_row_meet_every_sixteenth_of_a_prefix():
    match = Match.parse("ip,nw_dst=10.1.0.0/16")
    targets = [TARGET.read(headers.spread(match, turn, 0x1234 << 110).value) for turn in range(5, 21)]
    assert sorted(target >> 12 for target in targets) == [0xA010 + part for part in range(16)]


def test_every_rule_that_can_be_reached_gets_a_probe_and_the_others_are_counted():
    world = World()
    reachable = [
        "priority=1,ip,nw_dst=10.0.0.0/24,actions=output:1",  # all but one address is taken from it
        *(
            f"priority=9,ip,nw_dst=10.0.0.{256 - 2 * size}/{33 - size.bit_length()},actions=drop"
            for size in (128, 64, 32, 16, 8, 4, 2, 1)
        ),
        "priority=5,in_port=2,dl_src=02:00:00:00:00:01,arp,actions=output:1",
        "priority=5,ip,nw_dst=11.0.0.0/8,actions=set_field:12.0.0.1->nw_dst,write_metadata:7,goto_table:1",
        "priority=5,ip,nw_dst=13.0.0.0/8,actions=load:3->NXM_NX_REG0[],resubmit(,2)",
        "table=1,metadata=7,tcp,nw_dst=12.0.0.1,tp_dst=22,actions=push_vlan:0x8100,set_field:4101->vlan_vid,goto_table:2",
        "table=2,priority=3,dl_vlan=5,tcp,tp_src=1234,actions=output:1",
        "table=2,priority=2,reg0=3,udp,tp_dst=53,actions=output:1",
        "table=2,priority=0,actions=drop",
    ]
    unreachable = [
        "priority=2,ip,nw_dst=10.0.0.0/25,actions=output:1",
        "table=1,metadata=8,actions=drop",
        "ipv6,idle_timeout=10,actions=output:1",
    ]
    world.change("s1", *reachable, *unreachable)
    probes = world.probe(400)
    summary = world.summary()
    assert (summary.by_probes, summary.unreachable) == (len(reachable), len(unreachable))
    assert not hits(probes, "ipv6"), "it would keep a rule from expiring"


def test_a_probe_is_kept_from_a_later_rule_with_an_idle_timeout():
    world = World(2)
    world.change("s1", "ip,actions=output:2")
    world.change("s2", "ip,idle_timeout=5,actions=output:1")
    probes = [probe for probe in hits(world.probe(50), "ip") if probe.start.in_port == 1]
    assert probes
    assert {(probe.start.switch, headers.crosses_links(probe.packet.header)) for probe in probes} == {
        ("s1", False)
    }


def test_overlaps_and_boundaries_and_the_space_without_rules_are_probed():
    world = World()
    world.change(
        "s1", "priority=2,tcp,tp_dst=80,actions=drop", "priority=1,ip,nw_src=10.1.2.0/24,actions=output:1"
    )
    probes = world.probe(300)
    edges = [f"ip,nw_src=10.1.{end}" for end in ("1.255", "2.0", "2.255", "3.0")]
    for match in ("tcp,tp_dst=80,nw_src=10.1.2.0/24", "tcp,tp_dst=79", "tcp,tp_dst=81", *edges):
        assert hits(probes, match), match
    assert all(hits(probes, f"ip,nw_dst={part << 4}.0.0.0/4") for part in range(16))


def test_one_probe_serves_for_the_rules_along_its_path():
    world = World(6)
    for name in world.names:
        world.change(name, *(f"ip,nw_dst=10.0.{n}.0/24,actions=output:2" for n in range(40)))
    world.probe(240)
    assert world.summary().by_probes == 240  # though most of those probes went on other searches


def test_a_changed_rule_comes_before_those_that_wait():
    world = World()
    world.change("s1", *(f"ip,nw_dst=10.{n // 256}.{n % 256}.0/24,actions=output:1" for n in range(1000)))
    world.probe(50)
    world.change("s1", "ip,nw_dst=10.1.7.0/24,actions=drop", command=Command.MODIFY)
    assert hits(world.probe(10), "ip,nw_dst=10.1.7.0/24")


def test_larger_rules_get_more_probes_but_a_default_route_does_not_get_them_all():
    world = World()
    small, large = (
        [f"ip,nw_dst={first}.{n}.0.0/{length}" for n in range(30)] for first, length in ((10, 28), (11, 20))
    )
    world.change("s1", *(f"{match},actions=output:1" for match in small + large), "priority=0,actions=drop")
    world.catch_up()
    world.planner.plan(1500, world.names, lambda: True)  # past the details
    probes = world.planner.plan(1000, world.names, lambda: True)
    small, large = (sum(len(hits(probes, match)) for match in matches) for matches in (small, large))
    assert large > 1.5 * small > 100


def test_coverage_by_traffic_spares_probes_and_ages_and_ends_with_its_rule():
    world = World()
    world.change("s1", *(f"dl_dst=02:00:00:00:00:{n:02x},actions=output:1" for n in range(100)))
    world.catch_up()
    rules = list(records.split(world.model.engine.rules(0)))
    for rule in islice(rules, 90):
        world.ledger.cover([rule], probe=False)
    world.probe(40)
    summary = world.summary()
    assert (summary.rules, summary.covered, summary.by_traffic, summary.paths) == (100, 100, 90, 100)
    assert summary.by_probes < 30
    world.change("s1", "dl_dst=02:00:00:00:00:00/ff:ff:ff:ff:ff:f0,actions=drop", command=Command.DELETE)
    world.catch_up()
    assert (world.summary().rules, world.summary().covered) == (84, 84)
    world.now += coverage.MEMORY
    assert world.summary() == coverage.Coverage(rules=84)
