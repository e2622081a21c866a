"""No bytes crash the decoder, or make it write a record that the model can't read."""

import ctypes
import random
import struct

import pytest

from tests.openflow import decode_spread as spread
from tests.openflow.decode_support import (
    OF13,
    OF15,
    apply,
    decode,
    encode_flows,
    encode_group,
    flow_mod,
    frame,
    item,
    nicira_action,
    output,
)
from veriproxy._native import Decoder, Undecodable, skip_frames
from veriproxy.model.records import pack, unpack
from veriproxy.model.topology import Topology
from veriproxy.verify.verifier import Verifier


@pytest.fixture(scope="module")
def corpus(data, ovs_installed):
    messages = [path.read_bytes() for path in sorted(data.glob("openflow/messages/*/*.packet"))]
    for protocol in spread.PROTOCOLS:
        messages += encode_flows(protocol, spread.rules(protocol))
    for version in ("OpenFlow10", "OpenFlow13", "OpenFlow15"):
        messages += [encode_group(version, line) for line in spread.GROUPS]
    return messages


def attempt(decoder, message):
    """The records, if any. The header gets the right length, so that decoding goes on past it."""
    if len(message) >= 4:
        message = message[:2] + len(message).to_bytes(2) + message[4:]
    # Unlike bytes, this has no spare byte at its end to hide an overrun from the sanitizer.
    exact = (ctypes.c_char * len(message)).from_buffer_copy(message)
    assert skip_frames(exact, 0, 0) == (len(message) if len(message) >= 8 else 0)
    try:
        return decoder.decode(exact)
    except Undecodable as error:
        assert str(error)
        return None


def mutate(rng, message, corpus):
    mutant = bytearray(message)
    for _ in range(rng.choice([1, 1, 2, 4])):
        at = rng.randrange(len(mutant))
        match rng.randrange(7):
            case 0:
                mutant[at] ^= 1 << rng.randrange(8)
            case 1:
                mutant[at] = rng.choice([0, 1, 4, 8, 16, 0x7F, 0x80, 0xFF])
            case 2:
                mutant[at] = rng.randrange(256)
            case 3:
                mutant[at] = (mutant[at] + rng.choice([-8, -1, 1, 8])) % 256
            case 4:
                mutant[0] = rng.randint(1, 6)
            case 5:
                del mutant[max(at, 8) : at + rng.choice([1, 8, 16])]
            case 6:
                other = rng.choice(corpus)
                mutant[at // 8 * 8 + 8 :] = other[rng.randrange(len(other)) // 8 * 8 :][:512]
    return bytes(mutant)


def check_records(results):
    """Python reads each back unchanged, and the engine takes each as well formed."""
    verifier = Verifier(Topology({"s1": None}))
    for records in results:
        check_round_trip(records)
        verifier._engine.begin(records)
        verifier._engine.end(False)


def check_round_trip(records):
    assert b"".join(pack(change, lambda _: 0) for change in unpack(records, lambda _: "s1")) == records


def test_every_truncation_is_decoded_or_refused(corpus):
    decoder = Decoder(0)
    results = {
        attempt(decoder, message[:size]) for message in corpus for size in range(min(len(message), 600))
    }
    assert len(results) > 100
    check_records(results - {None})


def test_seeded_mutations_are_decoded_or_refused_and_leave_no_trace(corpus):
    rng, decoder = random.Random(1), Decoder(0)
    results = {attempt(decoder, mutate(rng, message, corpus)) for message in corpus for _ in range(60)}
    assert len(results) > 5000
    check_records(sorted(results - {None}))
    for message in corpus:
        if message[0] > 1:  # a mutant may have turned on OpenFlow 1.0's table extension
            assert attempt(decoder, message) == attempt(Decoder(0), message)


def nested_clones(depth):
    action = output(1)
    for _ in range(depth):
        action = nicira_action(42, bytes(6) + action)
    return flow_mod([], apply(action))


def test_actions_nest_sixteen_deep_and_no_deeper():
    assert str(decode(nested_clones(16))[0]).count("clone(") == 16
    for depth in (17, 4000):
        with pytest.raises(Undecodable, match="nested more than 16"):
            decode(nested_clones(depth))


def test_the_longest_messages_of_the_actions_that_grow_most_fit():
    (change,) = decode(flow_mod([], apply(item(0xFFFF, b"\xff" * 4) * 8183)))
    assert len(change.rule.actions) == 8183
    buckets = b"".join(struct.pack("!HHI", 8, 0, 9000 - index) for index in range(8188))
    (change,) = decode(frame(OF15, 15, struct.pack("!HBxIH2xI", 0, 0, 1, len(buckets), 0xFFFFFFFF) + buckets))
    assert len(change.group.buckets) == 8188
    groups = struct.pack("!HBxI", 8, 0, 1) * 8189
    assert len(decode(frame(OF13, 19, struct.pack("!H6x", 7) + groups))) == 8189
