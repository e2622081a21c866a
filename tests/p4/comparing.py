"""Compares what the independent target does with a frame with what the interpreter and the engine say."""

from collections import Counter

from veriproxy import Fate, Match, PacketSet, Port
from veriproxy.model.fields import PACKET_BITS
from veriproxy.p4.engine.layout import mask_of
from veriproxy.p4.predict import parse


def packet_of(network, at, frame):
    """The frame as a set of one packet in the engine."""
    layout, program = network._plan()[0].layout, network.switches[at.switch].program
    value = 0
    for header, fields in parse(program, frame, at.number).headers.items():
        for var in program.headers[header].fields:
            bits = enumerate(layout.placed(program, var))
            value |= mask_of(bit for at, bit in bits if bit is not None and fields[var.name] >> at & 1)
    return PacketSet(Match(value, PACKET_BITS))


def _route(hops):
    return tuple((hop.switch, hop.in_port, hop.out_port) for hop in hops)


def _agree(arrivals, outcomes):
    """Whether the model is certain. It must allow what happened, and be right where it is sure."""
    real = Counter(_route(one.hops) for one in arrivals if one.host)
    exits = [one for one in outcomes if one.fate is Fate.EXIT]
    assert {_route(one.hops) for one in exits if one.certain} <= real.keys()
    if all(one.certain for one in outcomes):
        assert Counter(_route(one.hops) for one in exits) == real
        assert all(one.fate is not Fate.LOOP for one in outcomes)
        return True
    open_ends = [_route(one.hops)[:-1] for one in outcomes if one.fate in (Fate.UNKNOWN, Fate.LOOP)]
    for route in real.keys() - {_route(one.hops) for one in exits}:
        assert any(route[: len(start)] == start for start in open_ends), route
    return False


def compare(network, target, at: Port, frame):
    """Returns "loop", "certain" or "uncertain", of the engine."""
    arrivals = target.send((at.switch, at.number), frame, limit=24)
    packet = packet_of(network, at, frame)
    if any(one.looping for one in arrivals):
        with network._model.verifier.graphs(packet) as (graph,):
            looping = next(one for one in arrivals if one.looping)
            hops = set(graph.first_hops(at))
            for real in _route(looping.hops):  # the graph has that way, unless it gives up
                if any(hop.fate in (Fate.UNKNOWN, Fate.LOOP) for hop in hops):
                    break
                taken = [hop for hop in hops if _route([hop]) == (real,)]
                assert taken
                hops = {one for hop in taken for one in hop.next_hops()}
        return "loop"
    predictions = network.predict(at, frame)
    if _agree(arrivals, predictions):
        expected = [one.hops[-1] for one in predictions if one.exit]
        for real in (one for one in arrivals if one.host):
            assert any(_same_bytes(real.frame, hop) for hop in expected)
    ways = [way for way, _ in zip(network.ways(at, packet), range(200), strict=False)]
    return "certain" if len(ways) < 200 and _agree(arrivals, ways) else "uncertain"


def _same_bytes(frame, hop):
    unknown = int.from_bytes(hop.unknown.ljust(len(hop.frame), b"\0"))
    return len(frame) == len(hop.frame) and int.from_bytes(frame) & ~unknown == int.from_bytes(hop.frame)
