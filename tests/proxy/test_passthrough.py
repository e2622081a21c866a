"""Every public sample message, and every unknown type, crosses unchanged wherever TCP happens to cut it."""

import socket
import struct
from contextlib import closing

import pytest

from tests.openflow.transcript import Transcript, World
from tests.proxy.faults.peers import in_background
from tests.proxy.harness import (
    ECHO_REPLY,
    ECHO_REQUEST,
    FEATURES_REQUEST,
    HELLO,
    OF10,
    OF13,
    OF14,
    OF15,
    Controller,
    Peer,
    barrier_type,
    message,
    start_proxy,
    xid_of,
)
from veriproxy.openflow.requests import FIRST_XID

DATAPATH_ID = 9  # of no switch with links, so that no sample closes a loop
VERSIONS = (OF10, OF13, OF14, OF15)
FIRST_UNKNOWN = {OF10: 22, OF13: 30, OF14: 35, OF15: 36}


@pytest.fixture(scope="module")
def samples(data):
    """For each version, the samples whose length is right, and then messages that no standard defines."""
    found = [path.read_bytes() for path in sorted((data / "openflow" / "messages").rglob("*.packet"))]
    whole = [sample for sample in found if int.from_bytes(sample[2:4]) == len(sample)]
    by_version = {version: [sample for sample in whole if sample[0] == version] for version in VERSIONS}
    assert (len(found), sum(map(len, by_version.values()))) == (267, 266)
    for version, frames in by_version.items():
        frames += [
            message(version, kind, kind, bytes(kind % 5)) for kind in range(FIRST_UNKNOWN[version], 256)
        ]
        frames += [
            message(version, 4, 1, b"\0\xab\xcd\xefan unknown experimenter"[:size]) for size in (0, 4, 27)
        ]
    return by_version


def is_the_proxys(frame):
    return FIRST_XID <= xid_of(frame) < FIRST_XID + (1 << 20)


def reply_to(request):
    """What a switch with no ports and no rules says to the proxy."""
    version, kind = request[:2]
    if kind == FEATURES_REQUEST:
        body = struct.pack("!Q16x", DATAPATH_ID)
    elif kind in (ECHO_REQUEST, barrier_type(version)):
        body = request[8:]
    else:
        body = request[8:10] + bytes(2 if version == OF10 else 6)
    return message(version, kind + 1, xid_of(request), body)


def taken_by_switch(channel):
    """The controller's messages, once the switch has answered all of the proxy's own."""
    taken = []
    while frames := channel.to_switch():
        taken += [frame for frame in frames if not is_the_proxys(frame)]
        channel.switch_says(*(reply_to(frame) for frame in frames if is_the_proxys(frame)))
    return taken


@pytest.mark.parametrize("sender", ["controller", "switch"])
@pytest.mark.parametrize("version", VERSIONS, ids=lambda number: f"1.{number - 1}")
def test_a_message_cut_at_any_byte_crosses_unchanged(samples, version, sender):
    world, hello = World(), message(version, HELLO)
    channel = Transcript(world, step=1 << 30)
    channel.switch_says(hello)
    channel.controller_says(hello)
    assert taken_by_switch(channel) == channel.to_controller() == [hello]
    assert f"{DATAPATH_ID:016x}" in world.verifier.switches

    says = channel.controller_says if sender == "controller" else channel.switch_says
    for frame in samples[version]:
        for cut in range(len(frame)):
            says(frame[:cut])
            says(frame[cut:])
            crossed = {"controller": taken_by_switch(channel), "switch": channel.to_controller()}
            assert crossed == {"controller": [], "switch": [], sender: [frame]}, f"cut at {cut}"
    assert not channel.closed


def test_all_cross_a_running_proxy_in_both_directions_at_once(samples, workspace):
    with Controller(OF15) as controller:
        controller.hello = message(OF15, HELLO)
        proxy = start_proxy(workspace, controller.port, "invariants: [{check: loop, action: block}]")
        for version, frames in samples.items():
            longest = message(version, 200, 7, (bytes(range(256)) * 256)[:-9])
            switch = Peer(socket.create_connection(("127.0.0.1", proxy.port)))
            with closing(switch), closing(Peer(controller.accept_socket())) as upstream:
                switch.send(hello := message(version, HELLO))
                assert (switch.receive(), upstream.receive()) == (controller.hello, hello)
                exchange(switch, upstream, [*frames, longest])
            proxy.wait_for_output(" disconnected", VERSIONS.index(version) + 1)
    assert "internal error" not in proxy.output()


def exchange(switch, upstream, frames):
    """Both ends send the frames, each in two writes, and must get them. Echoes may overtake the others."""

    def write(peer, frame):
        peer.send(frame[: len(frame) // 3])
        peer.send(frame[len(frame) // 3 :])

    def sorted_out(messages):
        return sorted(messages, key=lambda frame: frame[1] in (ECHO_REQUEST, ECHO_REPLY))

    up, down = [], []
    threads = [
        in_background(lambda: [write(upstream, frame) for frame in frames]),
        in_background(lambda: up.extend(upstream.receive() for _ in frames)),
    ]
    while len(down) < len(frames):
        if is_the_proxys(frame := switch.receive()):
            switch.send(reply_to(frame))
        else:
            write(switch, frames[len(down)])
            down.append(frame)
    for thread in threads:
        thread.join()
    assert sorted_out(down) == sorted_out(frames)
    assert up == frames
