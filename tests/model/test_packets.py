"""A set of packets is described exactly, briefly, and in words that Open vSwitch accepts."""

import random
import re
from functools import reduce
from ipaddress import IPv4Network
from operator import or_

import pytest

from tests.model.ofctl import random_match, reprinted
from veriproxy.model.fields import FIELD_TABLE, PACKET_BITS
from veriproxy.model.match import Match
from veriproxy.model.packets import PacketSet, Term

ALL = PacketSet("")

# Few values, so that random matches overlap often.
CHOICES = {
    "": [
        *("in_port=1", "in_port=2", "dl_vlan=4", "dl_vlan=6", "vlan_tci=0", "reg0=1/1", "reg0=6/6"),
        *("ct_state=+trk-new", "dl_dst=01:00:00:00:00:00/01:00:00:00:00:00", "dl_dst=fa:00:00:00:00:01"),
    ],
    "ip": [
        *("nw_dst=10.0.0.0/8", "nw_dst=10.1.0.0/16", "nw_dst=10.1.1.0/24", "nw_dst=10.3.0.0/16", "nw_ttl=1"),
        *("nw_src=1.2.3.4", "nw_src=1.2.0.0/16", "nw_src=0.0.0.1/0.0.0.255", "nw_tos=8", "nw_ecn=1"),
        *("nw_frag=yes", "nw_frag=later", "nw_frag=no"),
    ],
    "ipv6": ["ipv6_dst=2001:db8::/32", "ipv6_dst=2001:db8::1", "nw_ttl=255"],
    "arp": ["arp_op=1", "arp_tpa=10.1.0.0/16"],
    "mpls": ["mpls_label=5", "mpls_bos=1", "mpls_tc=2"],
}
CHOICES["tcp"] = [*CHOICES["ip"], "tp_dst=22", "tp_dst=23", "tp_dst=0x400/0xfc00", "tcp_flags=+syn-ack"]
CHOICES["udp"] = [*CHOICES["ip"], "tp_dst=22", "tp_src=53"]
CHOICES["icmp"] = [*CHOICES["ip"], "icmp_type=8", "icmp_code=0"]
CHOICES["icmp6"] = ["icmp_type=135,nd_target=fe80::/64", "icmp_type=136"]


def random_set(rng: random.Random) -> PacketSet:
    """The unions and differences that rules' priorities give."""
    packets = rng.choice([ALL, PacketSet("ip"), PacketSet.empty()])
    for _ in range(rng.randint(1, 6)):
        protocol = rng.choice([*CHOICES, "ip", "ip", "tcp"])
        words = rng.sample(CHOICES[protocol], rng.randint(0, 2)) + rng.sample(CHOICES[""], rng.random() < 0.3)
        other = PacketSet(",".join([protocol, *words]))
        packets = packets | other if rng.random() < 0.5 else packets - other
    return packets


def rebuilt(terms, read=lambda match: match) -> PacketSet:
    packets = PacketSet.empty()
    for term in terms:
        packets |= reduce(
            lambda left, hole: left - PacketSet(read(hole)), term.exceptions, PacketSet(read(term.match))
        )
    return packets


def matches_of(packets: PacketSet) -> list[Match]:
    return [match for term in packets.terms() for match in (term.match, *term.exceptions)]


@pytest.fixture(scope="module")
def random_sets():
    rng = random.Random(3)
    return [random_set(rng) for _ in range(300)]


def test_terms_are_exact_even_as_text(random_sets):
    for packets in random_sets:
        assert rebuilt(packets.terms(), str) == packets
        assert all(term.match.covers(hole) for term in packets.terms() for hole in term.exceptions)


@pytest.mark.usefixtures("ovs_installed")
def test_ovs_ofctl_reads_the_same_packets_in_every_term(random_sets):
    matches = list({match for packets in random_sets for match in matches_of(packets)})
    # A switch refuses a rule on the transport header of a later fragment, which has none.
    matches = [m for m in matches if not re.search("=later.*(tp_|icmp_|tcp_flags)", str(m))]
    # NXM is the encoding that keeps any mask on vlan_tci.
    theirs = reprinted((f"{match} actions=drop" for match in matches), "NXM+table_id")
    for match, line in zip(matches, theirs, strict=True):
        assert PacketSet(line.removesuffix("actions=drop")) == PacketSet(match)


def test_a_few_overlapping_matches_never_become_a_long_list(random_sets):
    sizes = sorted(len(matches_of(packets)) for packets in random_sets)
    assert sizes[len(sizes) * 9 // 10] <= 7  # as many as made the set
    assert sizes[-1] <= 40


def test_terms_are_exact_for_any_bits_at_all():
    rng = random.Random(4)
    for _ in range(100):
        fields = rng.sample(FIELD_TABLE, 3)
        packets = rng.choice([ALL, PacketSet.empty()])
        for _ in range(4):
            match = Match()
            for field in rng.sample(fields, 2):
                mask = rng.choice([field.ones, 1 << rng.randrange(field.width)])
                match = match.with_field(field.name, rng.choice([0, 1, field.ones]), mask)
            packets = packets | PacketSet(match) if rng.random() < 0.5 else packets - PacketSet(match)
        assert rebuilt(packets.terms()) == packets


def test_one_match_is_described_as_itself():
    for text in CHOICES[""][:4] + [f"tcp,{word}" for word in CHOICES["tcp"]]:
        assert PacketSet(text).terms() == (Term(Match.parse(text)),)


def test_a_match_less_others_takes_no_more_matches_than_made_it():
    rng = random.Random(5)
    for _ in range(200):
        holes = [f"tcp,{word}" for word in rng.sample(CHOICES["tcp"], 3)]
        packets = reduce(lambda left, hole: left - PacketSet(hole), holes, PacketSet("ip"))
        assert len(matches_of(packets)) <= 1 + len(holes), holes


@pytest.mark.parametrize(
    ("plus", "minus", "text"),
    [
        ([], [], "no packets"),
        ([""], [], "all packets"),
        ([""], ["ip"], "all packets except ip"),
        ([""], ["ip,nw_dst=10.0.0.0/8"], "all packets except ip,nw_dst=10.0.0.0/8"),
        (["ip"], ["tcp", "udp"], "ip except tcp or udp"),
        (
            ["ip,nw_dst=10.0.3.0/24"],
            ["ip,nw_dst=10.0.3.8/29"],
            "ip,nw_dst=10.0.3.0/24 except nw_dst=10.0.3.8/29",
        ),
        (["ip,nw_dst=10.0.3.0/24"], ["ip,nw_dst=10.0.3.0/25"], "ip,nw_dst=10.0.3.128/25"),
        (["ip,nw_dst=1.0.1.0/24", "ip,nw_dst=1.0.3.0/24"], [], "ip,nw_dst=1.0.1.0/24; ip,nw_dst=1.0.3.0/24"),
        (["ip,nw_dst=10.0.0.1/255.0.0.255"], [], "ip,nw_dst=10.0.0.1/255.0.0.255"),
        (["ip,nw_dst=10.0.0.0/8", "ip,nw_src=1.2.3.4"], [], "ip,nw_src=1.2.3.4; ip,nw_dst=10.0.0.0/8"),
        (["tcp,tp_dst=22", "tcp,tp_dst=54"], [], "tcp,tp_dst=22; tcp,tp_dst=54"),
        (["in_port=2", "in_port=3"], [], "in_port=2; in_port=3"),
        (["vlan_tci=0x1000/0x1000"], ["dl_vlan=5"], "vlan_tci=0x1000/0x1000 except dl_vlan=5"),
        (
            ["tcp,in_port=3,nw_dst=10.0.0.0/8,tp_dst=22"],
            ["ip,nw_dst=10.1.0.0/16"],
            "tcp,in_port=3,nw_dst=10.0.0.0/8,tp_dst=22 except nw_dst=10.1.0.0/16",
        ),
    ],
)
def test_a_set_reads_as_an_operator_would_write_it(plus, minus, text):
    kept, removed = (reduce(or_, map(PacketSet, texts), PacketSet.empty()) for texts in (plus, minus))
    assert str(kept - removed) == text


def test_many_prefixes_stay_prefixes_and_are_no_more_than_they_were():
    rng = random.Random(6)
    networks = [
        IPv4Network((rng.getrandbits(24) << 8, rng.randint(16, 24)), strict=False) for _ in range(2000)
    ]
    packets = reduce(or_, (PacketSet(f"ip,nw_dst={network}") for network in networks))
    assert rebuilt(packets.terms()) == packets
    assert len(matches_of(packets)) <= len(networks)
    assert all(IPv4Network(str(match).removeprefix("ip,nw_dst=")) for match in matches_of(packets))


def test_a_set_that_tests_every_bit_of_a_packet_is_described():
    packets = ALL - PacketSet(Match(0, PACKET_BITS)) | PacketSet("xxreg0=1,xxreg1=1,xxreg2=1,xxreg3=1")
    assert rebuilt(packets.terms()) == packets


def test_headers_that_cannot_exist_are_in_no_set():
    assert not PacketSet("vlan_tci=0x0fff/0x1fff")
    assert not PacketSet("vlan_tci=0,vlan_tci1=0x1005")
    assert PacketSet("vlan_tci=0") == PacketSet("vlan_tci=0/0x1000")
    assert PacketSet("ip,nw_frag=later") <= PacketSet("ip,nw_frag=yes")


def test_a_packet_is_in_a_set_with_its_missing_fields_zero():
    assert "tcp,nw_dst=10.0.0.1" in PacketSet("ip,nw_dst=10.0.0.0/8,nw_ttl=0")
    assert Match.parse("ip") not in PacketSet("ip,nw_dst=10.0.0.0/8")


@pytest.mark.parametrize(
    ("packets", "example"),
    [
        (ALL, "ip"),
        (ALL - PacketSet("ip"), "ipv6"),
        (PacketSet("ip,nw_dst=10.0.3.0/24"), "ip,nw_dst=10.0.3.1"),
        (PacketSet("ip,nw_dst=10.0.3.0"), "ip,nw_dst=10.0.3.0"),
        (PacketSet("ip,nw_dst=10.0.3.0/24") - PacketSet("ip,nw_dst=10.0.3.1"), "ip,nw_dst=10.0.3.2"),
        (PacketSet("ip") - PacketSet("ip,nw_dst=10.0.0.0/8"), "ip,nw_dst=1.0.0.1"),
        (PacketSet("ipv6,ipv6_dst=2001:db8::/32"), "ipv6,ipv6_dst=2001:db8::1"),
        (PacketSet("vlan_tci=0x1000/0x1000"), "ip,dl_vlan=1"),
        (PacketSet("dl_vlan=5") | PacketSet("arp"), "arp"),
        (PacketSet("ip") - PacketSet("ip,nw_ttl=0"), "ip,nw_ttl=64"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_example_looks_like_real_traffic(packets, example):
    assert str(packets.example()) == example


def test_an_example_has_a_usual_ttl_when_asked():
    assert str(PacketSet("ip").example(ttl_matters=True)) == "ip,nw_ttl=64"
    assert str(PacketSet("ip,nw_ttl=1").example(ttl_matters=True)) == "ip,nw_ttl=1"
    assert str(PacketSet("arp").example(ttl_matters=True)) == "arp"


def test_an_example_is_in_its_set_even_as_text(random_sets):
    for packets in filter(None, random_sets):
        assert str(packets.example()) in packets


def test_ofproto_trace_finds_that_an_example_matches(ovs):
    rng = random.Random(7)
    ovs.add_bridge("s1", ports=[1])
    # The switch works these fields out for itself.
    derived = ("conj_id", "actset_output", "in_port", "ct_")
    texts = [
        text for text in (random_match(rng) for _ in range(400)) if not any(name in text for name in derived)
    ]
    texts = [text for text in texts if PacketSet(text)]
    rules = (f"table={table},{text},actions=note:01" for table, text in enumerate(texts[:200], 1))
    ovs.ofctl("add-flows", "s1", "-", stdin="\n".join(rules))
    ovs.ofctl("set-frags", "s1", "nx-match")
    for table, text in enumerate(texts[:200], 1):
        example = PacketSet(text).example(ttl_matters=True)
        assert "note:01" in ovs.appctl(
            "ofproto/trace-packet-out", "s1", str(example), f"resubmit(,{table})"
        ), text


@pytest.mark.parametrize(
    ("match", "example"),
    [
        ("mpls", "mpls,mpls_bos=1"),
        ("mpls,mpls_bos=0,mpls_lse1=0/0x100", "mpls,mpls_bos=0"),
        ("ip,dl_vlan=10,vlan_tci1=0", "ip,dl_vlan=10"),
    ],
)
def test_an_example_has_no_inner_tag_or_label_that_it_can_do_without(match, example):
    assert str(PacketSet(match).example()) == example
