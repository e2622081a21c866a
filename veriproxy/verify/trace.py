"""Follows one packet through the network, rule by rule."""

from collections.abc import Hashable, Sequence
from contextlib import closing
from functools import cache, partial

from veriproxy import _native
from veriproxy.model.fields import FIELDS
from veriproxy.model.match import Match
from veriproxy.model.packets import PacketSet
from veriproxy.model.topology import Port
from veriproxy.model.valid import EVERYTHING
from veriproxy.verify.graph import all_ways
from veriproxy.verify.network import Network
from veriproxy.verify.path import Path
from veriproxy.verify.steps import End, Step, Steps
from veriproxy.verify.verdict import Fate, Outcome, TracedHop

MAX_HOPS = 50_000  # over all outcomes: a flood on a mesh has far more paths than anyone can read

_TTLS = FIELDS["nw_ttl"].bits | FIELDS["mpls_ttl"].bits
_INNER_TTLS = sum(FIELDS[name].bits & -FIELDS[name].bits for name in ("mpls_lse1", "mpls_lse2")) * 0xFF
_UNUSED = Match().cube  # every bit of a traced header is a constant or unknown


def trace(network: Network, port: Port, packet: Match, most_hops: int = MAX_HOPS) -> tuple[Outcome, ...]:
    """One outcome for each copy. Past `most_hops`, one with an unknown fate stands for the rest."""
    with closing(_native.Walk(network.engine, EVERYTHING)) as walk:
        start = walk.follow(network.ids[port.switch], port.number, packet.cube)
        steps = Steps(network, walk, _UNUSED)
        ttl_matters = network.engine.ttl_matters

        @cache
        def state(node: int, ignored: int = _TTLS | _INNER_TTLS) -> Hashable:
            """A packet has come round when all but its TTL repeats."""
            header = steps.header_at(node, _UNUSED)
            return steps.place(node), header.value & ~ignored, header.mask & ~ignored

        def until_round(way: list[Step]) -> tuple[Step, ...]:
            """Where a TTL can steer a packet, it has looped only if it circled until that ran out."""
            ttls = [steps.header_at(way[-1].node, _UNUSED).get(name) for name in ("nw_ttl", "mpls_ttl")]
            passed = set()
            for index, step in enumerate(way if (1, 0xFF) in ttls and way[-1].end != End.EXIT else ()):
                passed.add(state(step.node))
                if step.next and state(step.next) in passed:
                    return tuple(way[: index + 1])
            return tuple(way)

        @cache
        def hop(step: Step) -> TracedHop:
            return traced_hop(steps, step, _UNUSED)

        def outcome(way: Sequence[Step]) -> Outcome:
            path, last = Path(steps, way, PacketSet.empty()), way[-1]
            now = Match.from_cube(walk.header(last.header, _UNUSED))
            shown = Match.packet(now.value, packet.mask)
            back_at = [state(step.node) for step in way].index(state(last.next)) if last.next else None
            header, hops = Match(now.value, shown.mask & now.mask), tuple(map(hop, way))
            return Outcome(
                path.fate, hops[-1].switch, last.out_port, header, path.certain, hops, path.cause, back_at
            )

        outcomes: list[Outcome] = []
        hop_count = 0
        for way in all_ways(steps, start, partial(state, ignored=0) if ttl_matters else state):
            if (hop_count := hop_count + len(way)) > most_hops:
                cause = f"the copies take more than {most_hops:,} hops in all, and the rest are not shown"
                return (*outcomes, Outcome(Fate.UNKNOWN, port.switch, None, packet, False, (), cause))
            outcomes.append(outcome(until_round(way) if ttl_matters else way))
    return tuple(outcomes)


def traced_hop(steps: Steps, step: Step, packet: bytes) -> TracedHop:
    """A step with the rules that `packet` matches on the way to it."""
    return TracedHop(*steps.place(step.node), step.out_port, steps.rules(step, packet))


def comes_back_at(way: Sequence[Step]) -> int | None:
    """For a way that has come round, the index of the step that is next."""
    return [step.node for step in way].index(way[-1].next) if way[-1].next else None
