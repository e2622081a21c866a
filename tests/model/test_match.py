"""Matches are read and printed as ovs-ofctl reads and prints them."""

import pickle
import random

import pytest

from tests.model.ofctl import random_match, reprinted
from veriproxy.errors import InputError
from veriproxy.model.fields import ALL_BITS, FIELD_TABLE, FIELDS, HEADER_BITS
from veriproxy.model.match import Match
from veriproxy.model.values import UnmodelledFieldError


@pytest.mark.usefixtures("ovs_installed")
def test_random_matches_print_as_ovs_ofctl_prints_them():
    rng = random.Random(1)
    texts = [random_match(rng) for _ in range(3000)]
    theirs = [line.removesuffix(" actions=drop") for line in reprinted(f"{t} actions=drop" for t in texts)]
    for text, printed in zip(texts, theirs, strict=True):
        match = Match.parse(text)
        assert str(match) == printed, text
        assert Match.parse(printed) == match


@pytest.mark.parametrize("field", FIELD_TABLE, ids=lambda field: field.name)
def test_every_field_reads_back_with_any_mask(field):
    rng = random.Random(field.index)
    context = Match(*field.prerequisite[-1])
    if field.name in ("tp_src", "tp_dst"):
        context = Match.parse("udp")
    for mask in (field.ones, *(rng.getrandbits(field.width) for _ in range(20))):
        match = context.with_field(field.name, rng.getrandbits(field.width), mask)
        if field.name == "nw_frag" and match.get("nw_frag") in ((0, 1), (2, 2)):
            continue  # ovs-ofctl names these after the same packets' usual masks
        assert Match.parse(str(match)) == match
        assert Match.from_cube(match.cube) == match


@pytest.mark.parametrize(
    ("text", "printed"),
    [
        ("", ""),
        ("TCP, NW_DST=10.1.2.3/8  Tp_Dst:0x50", "tcp,nw_dst=10.0.0.0/8,tp_dst=80"),
        ("dl_type=0x800,nw_proto=17,tp_src=010", "udp,tp_src=8"),
        ("arp,nw_dst=1.2.3.4,nw_proto=1", "arp,arp_tpa=1.2.3.4,arp_op=1"),
        ("icmp6,tp_src=135,nd_sll=1:2:3:4:5:6", "icmp6,icmp_type=135,nd_sll=01:02:03:04:05:06"),
        ("ip,nw_dst=*,nw_src=0.0.0.0/0", "ip"),
        ("vlan_vid=100", "dl_vlan=100"),
        ("vlan_vid=4196", "dl_vlan=100"),
        ("vlan_vid=100/0x1fff", "vlan_tci=0x0064/0x1fff"),
        ("dl_vlan=0xffff", "vlan_tci=0x0000"),
        ("reg0[4..7]=5,NXM_NX_REG0[0]=1", "reg0=0x51/0xf1"),
        ("NXM_OF_IN_PORT[]=65534", "in_port=LOCAL"),
        ("ct_state=0x21/0x21", "ct_state=+new+trk"),
        ("packet_type=(0,0),ip", "ip"),
        ("packet_type=(1,0x800),nw_dst=1.2.3.4", "packet_type=(1,0x800),ip,nw_dst=1.2.3.4"),
    ],
)
def test_other_spellings_are_understood(text, printed):
    assert str(Match.parse(text)) == printed


def test_ports_go_by_name_quoted_or_not():
    ports = {"eth1": 1, "a, b": 2, "7": 3, "local": 4}
    texts = ("eth1", '"eth1"', '"a, b"', '"7"', "7", '"local"', "local")
    numbers = [Match.parse(f"in_port={text},ip", ports).get("in_port")[0] for text in texts]
    assert numbers == [1, 1, 2, 3, 7, 4, 0xFFFFFFFE]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("tp_dst=80", "tp_dst needs tcp, tcp6, udp, udp6, sctp or sctp6"),
        ("ip,tp_dst=80", "tp_dst needs"),
        ("nw_dst=10.0.0.1", "nw_dst needs ip, arp or rarp"),
        ("ipv6,nw_dst=10.0.0.1", "nw_dst needs"),
        ("udp,tcp_flags=+syn", "tcp_flags needs tcp or tcp6"),
        ("icmp6,nd_target=::1", "needs icmp6,icmp_type=135 or icmp6,icmp_type=136"),
        ("ip,nw_dts=10.0.0.1", 'did you mean "nw_dst"'),
        ("tpc", 'did you mean "tcp"'),
        ("ct_state=+trk-nwe", 'no flag "nwe"'),
        ("ip,nw_dst=10.0.0.256", "not an IPv4 address"),
        ("ip,nw_dst=10.0.0.0/33", "at most 32 bits"),
        ("dl_vlan=4096", "doesn't fit in 12 bits"),
        ("icmp,tp_src=256", "doesn't fit in icmp_type"),
        ("dl_dst=1:2:3", "not a MAC address"),
        ("in_port=eth9", 'no port is named "eth9"'),
        ('in_port="eth1', "never closed"),
        ("ip,nw_dst", "nw_dst needs a value"),
        ("ip=1", "takes no value"),
        ("reg0[30..33]=1", "reaches past"),
        ("x\x1b[2J=1", r'"x\x1b[2J"'),
    ],
)
def test_a_bad_match_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError) as refusal:
        Match.parse(text)
    assert cause in str(refusal.value)
    assert not isinstance(refusal.value, UnmodelledFieldError)


@pytest.mark.parametrize(
    "text",
    ["tun_flags=+oam", "dp_hash=1", "nsh_spi=3", "tun_metadata7=1", "tun_metadata0", "tun_gbp_id[0]=1"],
)
def test_a_field_that_only_open_vswitch_has_is_told_from_a_mistake(text):
    with pytest.raises(UnmodelledFieldError) as refusal:
        Match.parse(text)
    assert isinstance(refusal.value.at("s1.flows:3"), UnmodelledFieldError)


def test_overlap_and_cover_go_by_packets():
    wide, narrow, other = (
        Match.parse(f"ip,nw_dst={net}") for net in ("10.0.0.0/8", "10.1.0.0/16", "11.0.0.0/8")
    )
    assert wide.covers(narrow) and not narrow.covers(wide) and Match().covers(wide)
    assert narrow.overlaps(wide) and wide.overlaps(Match.parse("tcp")) and not wide.overlaps(other)


def test_a_packet_names_its_fields_that_are_set_or_relevant():
    header = Match.parse("udp,nw_dst=10.0.0.1,tp_dst=53").value
    packet = Match.packet(header, FIELDS["nw_ttl"].bits | FIELDS["ipv6_dst"].bits)
    assert str(packet) == "udp,nw_dst=10.0.0.1,nw_ttl=0,udp_dst=53"
    assert packet.value == header
    assert Match.parse(str(packet)) == packet


def test_no_named_bit_is_lost_in_print_even_without_its_prerequisite():
    named = 0
    for field in FIELD_TABLE:
        named |= field.bits
    for bit in range(HEADER_BITS):
        assert bool(str(Match(ALL_BITS, 1 << bit))) == bool(named >> bit & 1)


def test_fields_keep_their_identity_through_pickle():
    assert pickle.loads(pickle.dumps(FIELDS["eth_dst"])) is FIELDS["dl_dst"]
