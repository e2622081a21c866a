"""Finds the cycles of one class's graph.

A flood on a mesh has more cycles than anyone can list, so enough are found to cover every step that lies on
one. A loop's pairs are (step, header), and a change that closes any new cycle adds one.
"""

from collections.abc import Iterator, Sequence

from veriproxy import _native
from veriproxy.model.fields import FIELDS, HEADER_BITS
from veriproxy.model.match import Match
from veriproxy.model.packets import PacketSet
from veriproxy.model.valid import headers_of
from veriproxy.verify.path import Path
from veriproxy.verify.steps import End, Step, Steps

_NOTHING_KNOWN = Match().cube
# Inner labels and tags pile up as a stack grows, and links reset what follows them: those need not repeat.
_REPEATING = -1 << HEADER_BITS - FIELDS["mpls_lse1"].offset
# Popping the last label leaves these bits written, though the packet no longer has them.
_LABEL = sum(FIELDS[f"mpls_{part}"].bits for part in ("label", "tc", "bos", "ttl"))
_LABELLED = headers_of(Match.parse("mpls")) | headers_of(Match.parse("mplsm"))


def cycles(steps: Steps, starts: Sequence[int], packets: PacketSet) -> Iterator[Path]:
    """The cycles that pass the ports of `starts`, certain ones first, and the loops inside those switches."""
    start_at = {steps.place(start): start for start in starts if steps.walk.place(start)[3]}
    covered: set[Step] = set()
    nodes = steps.reached(start_at.values())
    doubtful = any(step.doubt for node in nodes for step in steps.leaving(node))
    for certain in (True, False) if doubtful else (True,):
        links = _links_on_cycles(steps, nodes, certain)
        headers = {node: _headers_on_cycle(steps, start_at, node, packets, certain) for node in links}
        for step in (step for node in links if headers[node] for step in links[node]):
            if step not in covered and (way := _way_round(links, step)):
                pairs = {index: headers[one.node] for index, one in enumerate(way) if headers[one.node]}
                covered.update(way)
                yield Path(steps, way, PacketSet._of_valid(pairs[0]), pairs)
    for step in (step for start in starts for step in steps.leaving(start) if step.end == End.LOOP):
        yield Path(steps, [step], packets, {0: packets._set})


def _links_on_cycles(steps: Steps, nodes: list[int], certain: bool) -> dict[int, list[Step]]:
    """The links by node, less those that only lead into or out of a cycle."""
    links = {
        node: [step for step in steps.leaving(node) if step.next and not (certain and step.doubt)]
        for node in nodes
    }
    while True:
        entered = {step.next for leaving in links.values() for step in leaving}
        kept = {node for node, leaving in links.items() if leaving and node in entered}
        if len(kept) == len(links):
            return links
        links = {node: [step for step in links[node] if step.next in kept] for node in links if node in kept}


def _headers_on_cycle(
    steps: Steps, start_at: dict[tuple[str, int], int], node: int, packets: PacketSet, certain: bool
) -> _native.Set:
    """The packets that start at a node's port and come back to it as they left. Others only lead there."""
    start = start_at.get(steps.place(node))
    if start == node:
        return packets._set
    if start is None or node not in steps.reached([start], certain):
        return PacketSet.empty()._set
    written = steps.header_at(node, _NOTHING_KNOWN)
    second_tag = FIELDS["vlan_tci1"].bits if steps.network.topology.vlan_limit > 1 else 0  # a switch sees it
    repeating = written.mask & (_REPEATING | second_tag)
    unlabelled = (packets._set - _LABELLED) & headers_of(Match(written.value, repeating & ~_LABEL))
    return unlabelled | packets._set & headers_of(Match(written.value, repeating))


def _way_round(links: dict[int, list[Step]], first: Step) -> list[Step]:
    """The shortest cycle that starts with a step, if there is one."""
    ways = {first.next: [first]}
    waiting = [first.next]
    for node in waiting:
        if node == first.node:
            return ways[node]
        for step in links[node]:
            if step.next not in ways:
                ways[step.next] = [*ways[node], step]
                waiting.append(step.next)
    return []
