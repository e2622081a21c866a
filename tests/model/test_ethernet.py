"""Frames as headers of the model."""

import subprocess

import pytest

from veriproxy.lab.ovs import find_program
from veriproxy.model.ethernet import header_of
from veriproxy.model.fields import ALL_BITS
from veriproxy.model.match import Match

MACS = "dl_src=02:00:00:00:00:01,dl_dst=02:00:00:00:00:02"
PACKETS = [
    "tcp,nw_src=10.0.0.1,nw_dst=10.0.0.2,nw_tos=8,nw_ecn=1,nw_ttl=9,tp_src=1,tp_dst=80,tcp_flags=syn",
    "udp,vlan_tci=0x3005,nw_src=10.0.0.1,nw_dst=10.0.0.2,nw_ttl=9,udp_src=53,udp_dst=4000",
    "sctp,nw_dst=10.0.0.2,nw_ttl=1,sctp_src=5,sctp_dst=6",
    "icmp,nw_dst=10.0.0.2,nw_ttl=1,icmp_type=3,icmp_code=1",
    "udp,nw_dst=10.0.0.2,nw_ttl=1,nw_frag=later",
    "arp,arp_op=2,arp_spa=10.0.0.1,arp_tpa=10.0.0.2,arp_sha=02:00:00:00:00:03,arp_tha=02:00:00:00:00:04",
    "udp6,ipv6_src=2001:db8::1,ipv6_dst=2001:db8::2,ipv6_label=0x12345,nw_tos=16,nw_ttl=3,udp_src=1,udp_dst=2",
    "icmp6,ipv6_dst=ff02::1,nw_ttl=255,icmpv6_type=135,icmpv6_code=0,nd_target=2001:db8::9,"
    "nd_sll=02:00:00:00:00:03",
    "mpls,mpls_label=100,mpls_tc=2,mpls_bos=1,mpls_ttl=7",
    "dl_type=0x88cc",
]


def composed(packet):
    call = [find_program("ovs-ofctl"), "compose-packet", packet]
    dump = subprocess.run(call, capture_output=True, text=True).stdout  # it faults its own ND packet
    return bytes.fromhex("".join(line[8:].replace("-", " ") for line in dump.splitlines()))


@pytest.mark.parametrize("packet", PACKETS)
def test_a_frame_from_open_vswitch_reads_as_its_flow_and_a_cut_one_claims_nothing_false(
    ovs_installed, packet
):
    frame, value = composed(f"{packet},{MACS}"), Match.parse(f"{packet},{MACS}").value
    assert header_of(frame) == Match(value, ALL_BITS)
    for size in range(len(frame)):
        assert header_of(frame[:size]).covers(header_of(frame)), size


def test_a_tag_past_the_limit_hides_what_follows():
    frame = bytes(12) + bytes.fromhex("88a8 0005 8100 0006 88cc") + bytes(40)
    assert header_of(frame).value == Match.parse("vlan_tci=0x1005,dl_type=0x8100").value
    inner = Match.parse("vlan_tci=0x1005,dl_type=0x88cc").with_field("vlan_tci1", 0x1006)
    assert header_of(frame, 2).value == inner.value
