"""The handshake, the relay, and how a channel ends."""

import random
import struct

import pytest

from tests.openflow.transcript import (
    EDGE,
    HELLO,
    LOOP,
    Transcript,
    add,
    barrier,
    delete,
    echo,
    eperm,
    packet_out,
    replies,
)
from tests.proxy.harness import OF10, OF12, OF13, OF14, OF15, message, xid_of
from veriproxy.openflow.commands import Side
from veriproxy.openflow.follower import PATIENCE
from veriproxy.openflow.requests import FIRST_XID


def hello(*versions):
    return message(max(versions), 0, 7, struct.pack("!HHI", 1, 8, sum(1 << version for version in versions)))


@pytest.mark.parametrize(
    ("switch", "controller", "version"),
    [
        (hello(OF10, OF13, OF15), hello(OF10, OF13, OF14), OF13),
        (hello(OF10, OF15), hello(OF10, OF14), OF10),
        (message(OF15, 0), message(OF12, 0), OF12),
        (hello(OF10, OF13), message(OF12, 0), OF10),
        (message(OF13, 0), message(0x63, 0, 0, b"\0\x09\0\x05x\0\0\0"), OF13),
    ],
)
def test_hellos_pass_unchanged_and_the_proxy_speaks_the_version_they_settle(s1, switch, controller, version):
    s1.controller_says(controller)
    assert s1.to_switch() == [controller]
    s1.switch_says(switch)
    assert s1.to_controller() == [switch]
    assert {request[0] for request in s1.to_switch()} == {version}


def test_ends_with_no_version_in_common_are_disconnected_with_the_reason(s1):
    s1.switch_says(hello(OF10))
    s1.controller_says(hello(OF13))
    assert (s1.to_controller(), s1.to_switch()) == ([hello(OF10)], [hello(OF13)])
    assert s1.closed
    assert "no OpenFlow version in common" in s1.notes[-1]


def test_a_change_sent_before_the_switchs_hello_is_still_judged(s1):
    bad = add("10.0.0.0/8", LOOP, xid=3)
    s1.controller_says(HELLO, bad)
    s1.switch_says(HELLO)
    assert s1.to_controller() == [HELLO]
    s1.answer()
    s1.answer()
    assert s1.refusals() == [eperm(bad)]
    assert s1.to_switch() == [HELLO]


def test_unknown_experimenter_and_very_long_messages_pass_in_order(s1):
    s1.connect()
    frames = [
        message(OF13, 200, 1, b"new"),
        message(OF13, 4, 2, b"\0\0\0\1what"),
        message(OF13, 4, 3),
        echo(),
    ]
    frames.append(message(OF13, 13, 5, bytes(range(256)) * 160))
    s1.controller_says(*frames)
    s1.switch_says(*frames)
    assert s1.to_switch() == s1.to_controller() == frames


def test_public_sample_messages_pass_unchanged_in_both_directions(world, data):
    samples = [path.read_bytes() for path in sorted((data / "openflow" / "messages").rglob("*.packet"))]
    samples = [sample for sample in samples if int.from_bytes(sample[2:4]) == len(sample)]
    assert len(samples) > 250
    s1 = Transcript(world, 7).connect(datapath_id=9)
    for sample in samples:
        s1.controller_says(sample)
        s1.switch_says(sample)
        while requests := s1.requests():
            s1.answer(requests=requests)
        assert s1.to_switch() == s1.to_controller() == [sample]


def test_a_refusal_never_lands_inside_a_frame_from_the_switch(s1):
    s1.connect()
    packet_in, bad = message(OF13, 10, 0, bytes(100)), add("10.0.0.0/8", LOOP)
    s1.switch_says(packet_in[:50])
    s1.controller_says(bad)
    assert s1.refusals() == [eperm(bad)]
    s1.switch_says(packet_in[50:])
    assert s1.to_controller() == [packet_in]


@pytest.mark.parametrize("side", Side)
def test_a_length_below_eight_closes_the_channel_after_what_came_before(s1, side):
    s1.connect()
    say, heard = (
        (s1.switch_says, s1.to_controller) if side is Side.SWITCH else (s1.controller_says, s1.to_switch)
    )
    say(echo(1), b"\x04\x0e\x00\x04\0\0\0\0", echo(2))
    assert heard() == [echo(1)]
    assert s1.closed
    assert s1.notes[-1].startswith(f"s1 disconnected: the {side} sent a malformed frame: a message gives its")


@pytest.mark.parametrize(
    ("start", "cause"), [(b"GET / HTTP/1.1\r\n", "HELLO"), (b"\x16\x03\x01\x02\0", "TLS")]
)
def test_a_peer_that_speaks_something_else_is_told_apart_at_once(s1, start, cause):
    s1.switch_says(start)
    assert s1.closed
    assert s1.notes[-1].startswith("the switch at 192.0.2.1 disconnected")
    assert s1.notes[-1].endswith(cause)
    assert s1.to_controller() == []


def test_what_a_controller_sent_before_it_hung_up_is_delivered(s1):
    s1.greet()
    good = add("10.0.0.0/8", EDGE)
    s1.controller_says(good, add("11.0.0.0/8", LOOP), packet_out())
    s1.run(s1.channel.disconnect(Side.CONTROLLER))
    assert not s1.closed
    s1.answer()
    assert s1.to_switch() == [good, packet_out()]
    assert s1.closed


def test_the_controller_never_sees_the_proxys_requests_or_their_replies(s1):
    s1.connect(add("10.0.0.0/8", EDGE))
    assert s1.to_controller() == []
    assert s1.notes == ["s1 connected, with OpenFlow 1.3"]


def test_a_request_with_one_of_the_proxys_xids_gets_its_own_reply(s1):
    s1.greet()
    ours = s1.to_switch()
    s1.controller_says(*ours)  # the same requests, xids and all
    s1.answer(requests=ours)
    assert s1.to_controller() == []
    assert s1.to_switch() == ours
    s1.answer(requests=ours)
    assert s1.to_controller() == [reply for request in ours for reply in replies(request)]


def test_the_proxy_avoids_the_xids_of_the_controllers_requests(s1):
    s1.connect()
    theirs = [message(OF13, 18, FIRST_XID + n, struct.pack("!HH4x", 0, 0)) for n in range(20)]
    s1.controller_says(*theirs)
    assert s1.to_switch() == theirs
    s1.switch_says(message(OF13, 1, 1, struct.pack("!HH", 5, 1)))
    assert min(map(xid_of, s1.to_switch())) == FIRST_XID + 20


@pytest.mark.parametrize("seed", range(20))
def test_each_message_is_either_passed_in_order_or_refused_and_no_loop_stands(world, seed):
    rng = random.Random(seed)
    s1 = Transcript(world, rng.choice([3, 50, 1000])).connect()
    sent = []
    for xid in range(1, 80):
        prefix, priority = f"10.0.0.0/{rng.choice([8, 16, 24])}", rng.randint(1, 3)
        choices = [add(prefix, out, priority=priority, xid=xid) for out in (EDGE, EDGE, LOOP, LOOP)]
        choices += [delete(prefix, priority=priority, xid=xid)] * 3 + [barrier(xid), packet_out(xid)]
        sent.append(rng.choice(choices))
        s1.controller_says(sent[-1])
        s1.wait(rng.choice([0, 0, 0, 0.01, 0.3]))
        assert world.verifier.violations == ()
    s1.wait(PATIENCE)
    refused = [refusal.data for refusal in s1.refusals()]
    passed = s1.to_switch()
    assert refused
    assert passed == [frame for frame in sent if frame not in refused]
    table = {}
    for frame in passed:
        if frame[1] == 14:
            table[frame[30:32], frame[48:72]] = frame[25] == 0
    assert len(world.rules()) == sum(table.values())
