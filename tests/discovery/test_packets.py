"""PacketIn and PacketOut as Open vSwitch and os-ken write them, and the headers of their frames."""

import base64
import json
import socket
import struct

import pytest
from os_ken.lib.packet import ethernet, icmp, icmpv6, ipv4, ipv6, tcp, udp, vlan

from tests.discovery import fabric
from tests.proxy.harness import HELLO, OF10, OF13, Peer, barrier_type, encode, message
from veriproxy.discovery.ethernet import packet_of
from veriproxy.lab.ovs import OpenVSwitch
from veriproxy.model.match import Match
from veriproxy.model.topology import ReservedPort
from veriproxy.openflow.frames import NICIRA
from veriproxy.openflow.packets import NO_BUFFER, PacketIn, PacketOut, packet_in, packet_out

VERSIONS = range(1, 7)
FRAME = fabric.lldp("s1:2")


def assert_survives_damage(read, whole):
    """A message that is cut gives nothing or a shorter frame, and no altered byte raises an exception."""
    for end in range(len(whole)):
        packet = read(whole[:end])
        assert packet is None or read(whole).data.startswith(packet.data)
    for at in range(len(whole)):
        for value in (0, 3, 0xFF):
            packet = read(whole[:at] + bytes([value]) + whole[at + 1 :])
            assert packet is None or len(packet.data) < len(whole)


@pytest.fixture(scope="module")
def switch(ovs_installed):
    with OpenVSwitch() as ovs:
        ovs.add_bridge("s1", ports=[7])
        ovs.ofctl("add-flow", "s1", "actions=set_field:5->tun_id,set_field:9->metadata,controller")
        yield ovs


@pytest.mark.parametrize("form", [0, 1, 2], ids=["standard", "nxt_packet_in", "nxt_packet_in2"])
@pytest.mark.parametrize("version", VERSIONS)
def test_every_packet_in_of_open_vswitch_is_read(switch, version, form):
    connection = socket.socket(socket.AF_UNIX)
    connection.connect(str(switch.workspace.path / "s1.mgmt"))
    peer = Peer(connection)
    peer.send(
        message(version, HELLO),
        message(version, 9, 0, struct.pack("!HH", 0, 0xFFFF)),  # SET_CONFIG, which turns PacketIns on here
        message(version, 4, 0, struct.pack("!III", NICIRA, 16, form)),  # NXT_SET_PACKET_IN_FORMAT
        message(version, barrier_type(version)),
    )
    assert [packet_in(peer.receive()) for _ in ("hello", "barrier")] == [None, None]
    switch.inject("s1:7", FRAME)
    received = peer.receive()
    peer.close()
    assert received[1] == (4 if form else 10)
    assert packet_in(received) == PacketIn(7, NO_BUFFER, len(FRAME), FRAME)
    assert_survives_damage(packet_in, received)


@pytest.mark.parametrize("version", VERSIONS)
def test_every_packet_out_of_ovs_ofctl_is_read(ovs_installed, version):
    actions = "mod_dl_src:02:00:00:00:00:09,output:3,flood,resubmit(,1),in_port"
    (sent,) = encode(version, "packet-out", f"in_port=local packet={FRAME.hex()} actions={actions}")
    ports = [3, ReservedPort.FLOOD, ReservedPort.TABLE, ReservedPort.IN_PORT]
    assert packet_out(sent) == PacketOut(ReservedPort.LOCAL, NO_BUFFER, ports, FRAME)
    assert packet_in(sent) is None
    assert_survives_damage(packet_out, sent)


@pytest.mark.parametrize(
    ("version", "action", "port"), [(OF10, "enqueue:3:1", 3), (OF13, "group:1", ReservedPort.TABLE)]
)
def test_a_queue_is_an_output_and_a_group_may_be_any(ovs_installed, version, action, port):
    (sent,) = encode(version, "packet-out", f"in_port=1 packet={FRAME.hex()} actions={action}")
    assert packet_out(sent).ports == [port]


def test_a_buffered_packet_has_its_id_and_only_the_start_of_its_frame():
    assert packet_in(fabric.packet_in(3, FRAME, cut=20, buffer_id=9)) == PacketIn(
        3, 9, len(FRAME), FRAME[:20]
    )
    assert packet_out(fabric.packet_out([2], FRAME, in_port=3, buffer_id=9)) == PacketOut(3, 9, [2], b"")


def test_the_public_samples_are_read_as_their_descriptions_say(data):
    compared = 0
    for path in sorted((data / "openflow" / "messages").glob("*/*packet_[io]*.packet.json")):
        ((kind, fields),) = json.loads(path.read_text()).items()
        sample = path.with_suffix("").read_bytes()
        packet = (packet_in if kind == "OFPPacketIn" else packet_out)(sample)
        assert packet.buffer_id == fields["buffer_id"], path
        if isinstance(fields["data"], str):
            assert packet.data == base64.b64decode(fields["data"]), path
            compared += 1
    assert compared >= 10


ADDRESSES = {"src": "02:00:00:00:00:01", "dst": "02:00:00:00:00:02"}
V4, V6 = (
    {"src": "10.0.0.1", "dst": "10.0.0.2", "ttl": 9},
    {"src": "fe80::1", "dst": "fe80::2", "hop_limit": 9},
)
IP, IP6 = "nw_src=10.0.0.1,nw_dst=10.0.0.2,nw_ttl=9", "ipv6_src=fe80::1,ipv6_dst=fe80::2,nw_ttl=9"


@pytest.mark.parametrize(
    ("kind", "layers", "expected"),
    [
        (0x800, [ipv4.ipv4(proto=6, **V4), tcp.tcp(5, 80)], f"tcp,{IP},tp_src=5,tp_dst=80"),
        (0x800, [ipv4.ipv4(proto=1, **V4), icmp.icmp()], f"icmp,{IP},icmp_type=8"),
        (0x86DD, [ipv6.ipv6(nxt=58, **V6), icmpv6.icmpv6(128)], f"icmp6,{IP6},icmp_type=128"),
        (
            0x8100,
            [vlan.vlan(vid=7, ethertype=0x86DD), ipv6.ipv6(nxt=17, **V6), udp.udp(5, 53)],
            f"udp6,dl_vlan=7,{IP6},tp_src=5,tp_dst=53",
        ),
        (46, [b"llc"], "dl_type=0x5ff"),
    ],
)
def test_a_frames_header_is_the_packet_that_a_report_names(kind, layers, expected):
    packet = ethernet.ethernet(ethertype=kind, **ADDRESSES) / layers[0]
    for layer in layers[1:]:
        packet /= layer
    packet.serialize()
    frame = bytes(packet.data)
    assert (
        packet_of(frame).value
        == Match.parse(f"{expected},dl_src={ADDRESSES['src']},dl_dst={ADDRESSES['dst']}").value
    )
    assert all(packet_of(frame[:end]).is_packet for end in range(len(frame)))
