"""Locates black holes: explains the lost probes by few parts of the network, which no arrived probe cleared.

This is the greedy MAX-COVERAGE that P4CONSIST suggests. A part is an entry, a link or a whole switch.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from heapq import heapify, heappop, heappush
from itertools import chain, pairwise
from typing import NamedTuple

from veriproxy.p4.predict import Hop


class _Part(NamedTuple):
    switches: tuple[str, ...]  # those to blame for it
    which: Hashable


@dataclass(frozen=True, slots=True)
class Hole:
    switches: tuple[str, ...]  # in the order of the first probe's path
    lost: tuple[int, ...]  # indices of the probes that it explains


def locate(lost: Sequence[Sequence[Sequence[Hop]]], arrived: Iterable[Sequence[Hop]]) -> Iterator[Hole]:
    """`lost` has the paths that each lost probe may take, and `arrived` the hops that others have passed."""
    users: dict[_Part, set[int]] = defaultdict(set)
    for index, paths in enumerate(lost):
        for part in _parts(*paths):
            users[part].add(index)
    if not lost:
        return
    anything = False
    for path in arrived:
        anything = True
        for part in _parts(path):
            users.pop(part, None)
    if not anything:  # the fault may be anywhere, or outside the network
        yield Hole(_switches(*chain(*lost)), tuple(range(len(lost))))
        return
    left = set(range(len(lost)))
    queue = [(-len(indices), order, part) for order, (part, indices) in enumerate(users.items())]
    heapify(queue)
    while queue:
        size, order, part = heappop(queue)
        explained = users[part] & left
        if len(explained) == -size:
            paths = lost[min(explained)]
            # Any other part that would explain as much is as likely.
            rivals = (one for one in _parts(*paths) if explained <= users.get(one, set()))
            blamed = {switch for one in rivals for switch in one.switches}
            yield Hole(tuple(one for one in _switches(*paths) if one in blamed), tuple(sorted(explained)))
            left -= explained
        elif explained:
            heappush(queue, (-len(explained), order, part))
    # Every part of these paths has passed other probes, so something drops only some of an entry's packets.
    by_path: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for index in sorted(left):
        by_path[_switches(*lost[index])].append(index)
    yield from (Hole(switches, tuple(indices)) for switches, indices in by_path.items())


def _parts(*paths: Sequence[Hop]) -> Iterator[_Part]:
    for path in filter(None, paths):
        yield _Part((path[0].switch,), ("in", path[0].in_port))
        for hop in path:
            yield _Part((hop.switch,), None)
            yield _Part((hop.switch,), ("out", hop.out_port))
            yield from (_Part((hop.switch,), entry) for entry in hop.entries)
        for hop, onward in pairwise(path):
            yield _Part((hop.switch, onward.switch), hop.out_port)


def _switches(*paths: Sequence[Hop]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(hop.switch for path in paths for hop in path))
