"""The model's switch and a real Open vSwitch get the same random messages, and must answer alike.

VERIPROXY_SEED chooses the messages.
"""

import os
import random
import socket
from collections import Counter
from contextlib import closing, suppress

import pytest
from os_ken.ofproto.ofproto_protocol import ProtocolDesc

from tests.explore.world.worlds import make, only, run
from veriproxy.explore.world import Call, Connect, Handled, Message, Ping, Send, Sent, Undecided, wire

MAC = "02:00:00:00:00:07"
SEED = int(os.environ.get("VERIPROXY_SEED", 1))


def frames(tmp_path):
    steps = Ping("h1", "h2"), Connect("h1", "h2"), Send("h1", "udp,nw_dst=10.0.0.2,tp_dst=53")
    steps += Send("h1", "arp,arp_tpa=10.0.0.2"), Send("h1", "udp,dl_vlan=5,nw_dst=10.0.0.9")
    return [event.packet.frame for event in only(Sent, run(make(tmp_path, "pass", *steps))[1])]


def flow_mod_10(choose, dp):
    ofp, parser = dp.ofproto, dp.ofproto_parser
    matches = [{}, {"in_port": 1}, {"dl_type": 0x800}, {"dl_type": 0x806}, {"dl_vlan": 5}]
    matches.append({"dl_type": 0x800, "nw_proto": 17, "tp_dst": 53})
    actions = [parser.OFPActionVlanVid(9), parser.OFPActionStripVlan(), parser.OFPActionSetDlDst(MAC)]
    actions += [parser.OFPActionSetNwDst("10.1.2.3"), parser.OFPActionSetNwTos(8), parser.OFPActionOutput(2)]
    chosen = [*choose.sample(actions, choose.randrange(3)), parser.OFPActionOutput(ofp.OFPP_CONTROLLER)]
    command, index = choose.choice([0] * 8 + [1, 2, 3, 4]), choose.randrange(len(matches))
    return parser.OFPFlowMod(
        *(dp, parser.OFPMatch(**matches[index]), choose.randrange(3), command),
        priority=index * 2 + choose.randrange(2) + 1,  # so no two rules tie
        out_port=choose.choice([2, ofp.OFPP_NONE]),
        flags=choose.randrange(4),
        actions=chosen,
    )


def flow_mod_13(choose, dp):
    ofp, parser = dp.ofproto, dp.ofproto_parser
    field, punt = parser.OFPActionSetField, parser.OFPActionOutput(ofp.OFPP_CONTROLLER, 0xFFFF)
    if choose.random() < 0.15:
        command, bucket = choose.randrange(3), parser.OFPBucket(actions=[field(eth_src=MAC), punt])
        return parser.OFPGroupMod(dp, command, ofp.OFPGT_ALL, 1, [bucket] * (command < 2))
    matches = [{}, {"in_port": 1}, {"eth_type": 0x800}, {"eth_type": 0x806}, {"vlan_vid": 0x1005}]
    matches += [{"eth_type": 0x800, "ip_proto": 17}, {"eth_type": 0x800, "ip_proto": 6}, {"udp_dst": 53}]
    actions = [parser.OFPActionPopVlan(), field(vlan_vid=0x1009), field(eth_dst=MAC), field(udp_src=7)]
    actions += [field(ipv4_dst="10.1.2.3"), field(tcp_dst=8), field(arp_op=2), parser.OFPActionDecNwTtl()]
    actions += [parser.OFPActionGroup(1), parser.OFPActionOutput(2)]
    chosen = [*choose.sample(actions, choose.randrange(3)), punt]
    onward = [parser.OFPInstructionWriteMetadata(3, 7), parser.OFPInstructionGotoTable(1)]
    command, index = choose.choice([0] * 8 + [1, 2, 3, 4]), choose.randrange(len(matches))
    instructions = [parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, chosen)]
    return parser.OFPFlowMod(
        *(dp, choose.randrange(3), 0, table := choose.randrange(2), command),
        priority=index * 2 + choose.randrange(2) + 1,
        out_port=choose.choice([2, ofp.OFPP_ANY]),
        out_group=ofp.OFPG_ANY,
        flags=choose.randrange(4),
        match=parser.OFPMatch(**matches[index]),
        instructions=(instructions + onward * (choose.random() < 0.4 and not table)) * (command < 3),
    )


def script(version, seed, packets):
    dp, choose = ProtocolDesc(version), random.Random(seed)
    ofp, parser = dp.ofproto, dp.ofproto_parser
    messages = [parser.OFPSetConfig(dp, 0, 0xFFFF)]
    for _ in range(150):
        messages.append((flow_mod_10 if version == 1 else flow_mod_13)(choose, dp))
        to_table = [parser.OFPActionOutput(ofp.OFPP_TABLE)]
        messages.append(parser.OFPPacketOut(dp, ofp.OFP_NO_BUFFER, 1, to_table, choose.choice(packets)))
    everything = (0, parser.OFPMatch(), 0xFF, ofp.OFPP_NONE) if version == 1 else ()
    messages.append(parser.OFPFlowStatsRequest(dp, *everything))
    for xid, message in enumerate(messages, 1):
        message.set_xid(xid)
        message.serialize()
    return [bytes(message.buf) for message in messages]


def gist(message):
    """What both switches must agree on."""
    parsed = message.parsed()
    match message.kind:
        case "error":
            return [("error", parsed.xid, parsed.type, parsed.code)]
        case "packet_in":
            return [("packet", parsed.reason, bytes(parsed.data).ljust(64, b"\0").hex())]
        case "flow_removed":
            return [("removed", parsed.reason, parsed.cookie, str(message))]
    return [("rule", str(change)) for change in message.changes("s1")]


@pytest.mark.parametrize(("version", "name"), [(1, "1.0"), (4, "1.3")])
def test_errors_packet_ins_removals_and_tables_are_those_of_open_vswitch(tmp_path, ovs, version, name):
    messages = script(version, SEED, frames(tmp_path))
    body = "def connected(self, dp): pass\ndef packet(self, msg): pass\n"
    body += "def send(self, data): self.dp.send(data)"
    world = make(tmp_path, body, Call("send", (b"".join(messages),)), version=name, buffers=0, counters=True)
    events = run(world)[1][len(world.boot) :]
    assert not only(Undecided, events)
    answers = [event.message for event in only(Handled, events)]
    answers = [
        one for one in answers if not one.packet or one.packet.sender == "controller"
    ]  # no host is real
    expected = Counter(one for message in answers for one in gist(message))
    assert {one[0] for one in expected} >= {"packet", "removed", "rule", *["error"] * (version == 4)}

    ovs.add_bridge("s1")
    for number in (1, 2):
        ovs.add_port("s1", number)
    observed = Counter()
    with closing(socket.socket(socket.AF_UNIX)) as channel, channel.makefile("rb") as stream:

        def take():
            head = stream.read(8)
            message = Message(head + stream.read(int.from_bytes(head[2:4]) - 8))
            observed.update(gist(message))
            return message.kind

        channel.settimeout(10)
        channel.connect(str(ovs.workspace.path / "s1.mgmt"))
        channel.sendall(wire.build(version, "hello"))
        for message in messages:  # one at a time, since the switch drops packet-ins that pile up
            channel.sendall(message + wire.build(version, "barrier_request"))
            while take() != "barrier_reply":
                pass
        with suppress(TimeoutError):
            while observed.total() < expected.total():
                take()
    assert observed == expected, [
        *(f"only real: {one}" for one in observed - expected),
        *(expected - observed),
    ]
