"""The loops that pass runs of frames without Python, and where they stop."""

import struct

import pytest

from tests.openflow.decode_support import (
    OF10,
    OF13,
    TABLE_IN_COMMAND,
    decode,
    encode_flows,
    flow_mod,
    frame,
    match,
)
from veriproxy._native import Decoder, skip_frames
from veriproxy.model.topology import Link, Port, Topology
from veriproxy.verify.verifier import Verifier

ECHO, BARRIER = frame(OF13, 2, b"hello"), frame(OF13, 20)


def route(prefix, port):
    (message,) = encode_flows("OXM-OpenFlow13", [f"ip,nw_dst={prefix},actions={port}"])
    return message


@pytest.fixture
def verifier(ovs_installed):
    """Two switches, joined by their ports 1 and by their ports 2."""
    ends = [(Port("s1", number), Port("s2", number)) for number in (1, 2)]
    return Verifier(Topology(links=tuple(Link(*each) for pair in ends for each in (pair, pair[::-1]))))


def relay(verifier, buffer, start=0, stop_types=0, switch="s1"):
    decoder = Decoder(verifier._switch_id(switch))
    return decoder.relay(verifier._engine, buffer, start, stop_types), decoder.passed


def test_skipping_stops_at_the_last_whole_frame_however_the_bytes_arrive():
    long = frame(OF13, 13, bytes(40000))
    stream = ECHO + long + BARRIER
    ends = [0, len(ECHO), len(ECHO + long), len(stream)]
    for size in [*range(30), *range(len(stream) - 20, len(stream) + 1)]:
        assert skip_frames(memoryview(stream)[:size], 0, 0) == max(end for end in ends if end <= size)


def test_skipping_stops_at_a_wanted_type_and_at_a_length_below_a_headers():
    stream = ECHO + frame(5, 33) + frame(5, 97) + b"\4\2\0\7\0\0\0\0" + ECHO
    assert skip_frames(stream, 0, 1 << 33) == len(ECHO)
    assert skip_frames(bytearray(stream), len(ECHO) + 8, 1 << 33) == len(ECHO) + 16


@pytest.mark.parametrize("start", [-1, 9])
def test_a_start_outside_the_buffer_is_an_error(start):
    with pytest.raises((ValueError, OverflowError)):
        skip_frames(BARRIER, start, 0)


def test_quiet_changes_are_committed_and_counted(verifier):
    routes = [route(f"10.0.{number}.0/24", "controller") for number in range(3)]
    stream = BARRIER + routes[0] + ECHO + routes[1] + routes[2]
    assert relay(verifier, stream + routes[0][:-1], len(BARRIER)) == (len(stream), 3)
    assert set(verifier.rules("s1")) == {decode(each)[0].rule for each in routes}


def test_the_change_that_closes_a_loop_stops_the_relay_and_leaves_the_model_alone(verifier):
    assert relay(verifier, route("10.0.0.0/8", 1), switch="s2")[1] == 1
    safe = route("11.0.0.0/8", "controller")
    assert relay(verifier, safe + route("10.0.0.0/8", 2) + safe) == (len(safe), 1)
    assert verifier.rules("s1") == [decode(safe)[0].rule]


@pytest.mark.parametrize(("obstacle", "stop_types"), [(flow_mod(command=9), 0), (BARRIER, 1 << 20)])
def test_the_relay_stops_at_an_undecodable_or_wanted_frame(verifier, obstacle, stop_types):
    assert relay(verifier, ECHO + obstacle + flow_mod(), 0, stop_types) == (len(ECHO), 0)
    assert verifier.rules("s1") == []


def test_a_controller_cant_remove_a_rule_by_sending_flow_removed(verifier):
    removed = frame(OF13, 11, struct.pack("!QH30x", 0, 32768) + match())
    assert relay(verifier, flow_mod() + removed) == (len(flow_mod() + removed), 1)
    assert len(verifier.rules("s1")) == 1


def test_the_relay_follows_the_table_extension(verifier):
    (message,) = encode_flows("NXM+table_id", ["table=7,actions=drop"])
    assert message[0] == OF10
    assert relay(verifier, message) == (0, 0)
    assert relay(verifier, TABLE_IN_COMMAND + message)[1] == 1
    assert [rule.table for rule in verifier.rules("s1")] == [7]


def test_the_relay_takes_only_an_engine():
    with pytest.raises(TypeError):
        Decoder(0).relay(object(), b"", 0, 0)
