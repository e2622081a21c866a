"""Which updates may share a Write."""

import json
import random

from tests.p4.runtime import programs
from tests.p4.runtime.rig import route
from veriproxy.p4.bmv2 import parse_program
from veriproxy.p4.runtime.decode import Decoder
from veriproxy.p4.runtime.waves import steady_fields, waves


def compiled(data, change=lambda *both: both):
    document, info = change(*programs.basic(data / "p4" / "basic"))
    program = parse_program(json.dumps(document), info, "basic")
    return program, Decoder(program, info)


def test_a_field_that_any_switch_rewrites_keeps_no_updates_apart(data):
    (plain, decoder), (rewriting, _) = compiled(data), compiled(data, programs.with_translation)
    edits = [decoder.update(route(f"10.9.{n}.0/24", 1)) for n in range(3)]
    assert {"ipv4.ttl", "ethernet.dstAddr", "standard_metadata.ingress_port"}.isdisjoint(
        steady_fields([plain])
    )
    assert list(waves(range(3), edits, plain, steady_fields([plain]))) == [[0, 1, 2]]
    assert list(waves(range(3), edits, plain, steady_fields([plain, rewriting]))) == [[0], [1], [2]]


def test_a_wave_ends_exactly_at_the_first_overlap(data):
    (program, decoder), chance = compiled(data), random.Random(1)
    blocks = [(chance.randrange(256) >> bits << bits, bits) for bits in chance.choices(range(6), k=400)]
    edits = [decoder.update(route(f"10.0.0.{start}/{32 - bits}", 1)) for start, bits in blocks]
    expected, taken = [[]], set()
    for index, (start, bits) in enumerate(blocks):
        own = set(range(start, start + 2**bits))
        if own & taken:
            expected.append([])
            taken = set()
        expected[-1].append(index)
        taken |= own
    assert list(waves(range(400), edits, program, steady_fields([program]))) == expected
