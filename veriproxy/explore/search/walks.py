"""Seeded random walks. Each depends on the seed and its own number alone, so any process can take it."""

from collections.abc import Hashable, Iterable
from random import Random

from veriproxy.explore.search.system import System
from veriproxy.explore.search.tally import Tally


def walk(system: System, tally: Tally, seed: int, numbers: Iterable[int], seen: set[Hashable]) -> None:
    """Takes the walks with these numbers, and adds their states to `seen`. Raises Stopped at a limit."""
    for number in numbers:
        random, state = Random(f"{seed}/{number}"), system.initial
        path: list[str] = []
        while True:
            tally.check()
            moves, remarks, allowed = system.expand(state)
            seen.add(state)
            tally.states = len(seen)
            tally.record(remarks, path.copy)
            if not moves or len(path) == tally.limits.depth:
                break
            name, state, _, remarks = moves[random.choice(range(len(moves)) if allowed is None else allowed)]
            path.append(name)
            tally.transitions += 1
            tally.depth = max(tally.depth, len(path))
            tally.record(remarks, path.copy)
